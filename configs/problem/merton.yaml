_target_: malgpro.problems.Merton
utility: log  # log or exponential
# A list gives several assets.
premium: null  # 0.08 with log utility, 0.15 with exponential.
volatility: null  # 0.4 with log utility, 0.25 with exponential.
correlation: null
rate: null  # 0 with log utility, 0.05 with exponential.
aversion: 1.0  # Exponential utility only.
x0: 1.0
horizon: 1.0
constraint: null
