_target_: malgpro.problems.Pricing
items: 5
demand: 20.0
elasticity: 1.0
horizon: 1.0
