_target_: malgpro.AdGPro
hidden: [16, 16, 16]
lr: 0.01  # The network's. The control's is trainer.lr.
fit_steps: 1
refit_steps: 300
