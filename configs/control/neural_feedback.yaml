_target_: malgpro.NeuralFeedback
hidden: [32, 32]
knots: null  # Those of its linear part: one per time step, up to 500.
seed: ${seed}
