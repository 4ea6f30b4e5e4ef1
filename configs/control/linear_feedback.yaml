_target_: malgpro.LinearFeedback
knots: null  # One per time step, up to 500.
