_target_: malgpro.problems.CartPole
sigma: 0.0  # The volatility of both velocities.
cart_mass: 1.0
pole_mass: 0.3
length: 0.5
distance: 1.0
max_force: 20.0
horizon: 2.0
