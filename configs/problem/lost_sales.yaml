# @package _global_
defaults:
  - override /control: neural_feedback  # With no end the control is a policy.
  - _self_

problem:
  _target_: malgpro.problems.LostSales
  penalty: 4.0  # For each unit of demand that is lost. A unit in stock costs 1.
  lead_time: 2
  demand: 5.0
