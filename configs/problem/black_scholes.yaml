_target_: malgpro.problems.BlackScholes
sigma: 0.01
x0: 1.0
horizon: 1.0
