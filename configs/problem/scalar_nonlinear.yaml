_target_: malgpro.problems.ScalarNonlinear
sigma: 0.5
x0: 1.0
horizon: 1.0
