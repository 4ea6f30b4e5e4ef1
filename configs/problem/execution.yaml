# @package _global_
problem:
  _target_: malgpro.problems.Execution
  shares: 5.0e+5
  horizon: 60.0
  impact: 2.5e-6
  variance: 0.144
  aversion: 1.0e-6

recommended:
  steps: 300  # Most of the selling is over in a tenth of the horizon.
