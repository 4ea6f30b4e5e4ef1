# @package _global_
defaults:
  - override /solver: dp
  - _self_

problem:
  _target_: malgpro.problems.MaxCall
  dim: 2
  x0: 100.0
  strike: 100.0
  rate: 0.05
  dividend: 0.1
  volatility: 0.2
  maturity: 3.0
  dates: 9
