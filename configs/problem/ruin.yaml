_target_: malgpro.problems.Ruin
sigma: 0.5
penalty: 1.0
x0: 0.5
horizon: 1.0
