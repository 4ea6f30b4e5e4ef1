_target_: malgpro.problems.VectorTracking
sigma: 1.0
horizon: 1.0
