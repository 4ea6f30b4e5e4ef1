_target_: malgpro.problems.Goal
premium: 0.06
volatility: 0.2
target: 1.3
leverage: 3.0  # The largest share of wealth in the asset.
x0: 1.0
horizon: 5.0
