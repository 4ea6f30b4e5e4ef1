_target_: malgpro.problems.Crash
premium: 0.12
volatility: 0.2
rate: 0.5
# The logarithm of the factor by which a crash multiplies the price is normal.
mean: -0.2
spread: 0.1
x0: 1.0
horizon: 1.0
