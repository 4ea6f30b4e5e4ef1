_target_: malgpro.NeuralFeedback
hidden: null  # The width of each layer. By default [32, 32], of which a fit uses only what it needs.
knots: null  # Those of its linear part: one per time step, up to 500.
seed: ${seed}
observed: null  # The indices of the states that it may read. By default all.
