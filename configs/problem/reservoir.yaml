# @package _global_
defaults:
  - override /control: neural_feedback  # The release should follow the level.
  - _self_

problem:
  _target_: malgpro.problems.Reservoir
  capacity: 10.0
  turbine: 3.0  # The largest release in a week.
  volatility: 0.5
  x0: 5.0
  horizon: 52
