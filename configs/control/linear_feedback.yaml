_target_: malgpro.LinearFeedback
knots: null  # One per time step, up to 500.
observed: null  # The indices of the states that it may read. By default all.
