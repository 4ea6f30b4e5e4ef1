# @package _global_
problem:
  _target_: malgpro.problems.LQR
  dim: null  # The size of the matrices given, or else 10.
  matrix_seed: 0
  horizon: 1.0
  # Each of these is a nested list, a CSV or .npy file, or a number (times the identity; for x0, in every component).
  A: null  # Drawn from matrix_seed.
  B: null  # Drawn from matrix_seed.
  Q: 1.0
  R: 0.1
  Sigma: 0.3
  x0: 1.0

recommended:
  paper_lr: 0.03
