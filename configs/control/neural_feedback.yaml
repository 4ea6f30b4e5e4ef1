_target_: malgpro.NeuralFeedback
hidden: [32, 32]
knots: null  # Those of its linear part: one per time step, up to 500.
seed: ${seed}
observed: null  # The indices of the states that it may read. By default all.
