# @package _global_
defaults:
  - override /control: linear_feedback  # No schedule beats doing nothing.
  - _self_

problem:
  _target_: malgpro.problems.HJB
  dim: 100
  horizon: 1.0
