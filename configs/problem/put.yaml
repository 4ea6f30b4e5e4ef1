# @package _global_
defaults:
  - override /solver: dp
  - _self_

problem:
  _target_: malgpro.problems.Put
  x0: 36.0
  strike: 40.0
  rate: 0.06
  volatility: 0.2
  maturity: 1.0
  dates: 50
