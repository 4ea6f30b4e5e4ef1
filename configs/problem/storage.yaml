# @package _global_
defaults:
  - override /solver: dp
  - _self_

problem:
  _target_: malgpro.problems.Storage
  capacity: 100.0
  injection: 5.0
  withdrawal: 10.0
  volatility: 0.08
  horizon: 365
