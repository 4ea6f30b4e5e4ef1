_target_: malgpro.problems.VectorNonlinear
x0: [-1.0, -1.0]
horizon: 1.0
bound: 1.0  # Each component of the control stays within ±bound.
