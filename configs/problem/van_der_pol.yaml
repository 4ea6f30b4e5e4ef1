_target_: malgpro.problems.VanDerPol
sigma: 0.1
x0: [1.0, 0.0]
horizon: 2.0
