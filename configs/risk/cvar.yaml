_target_: malgpro.CVaR
level: 0.95
