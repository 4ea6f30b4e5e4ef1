# @package _global_
defaults:
  - override /solver: dp
  - _self_

problem:
  _target_: malgpro.problems.Generator
  start_cost: 4.0
  horizon: 48
