defaults:
  - _self_
  - solver: malgpro
  - trainer: default
  - control: schedule
  - problem: lqr
  - constraint: null
  - risk: null
  # Hydra's log file would be written before a folder that holds a finished run can be refused.
  - override hydra/job_logging: none

seed: 0
state_names: null  # As in [level,price], for figures, tables and messages.
control_names: null
initial_control: null  # A control CSV, or a finished run's folder, to start from.
evaluate: null  # A control CSV, or a finished run's folder, to evaluate without training.
evaluation_paths: 10000  # For evaluate= only.
sensitivities: []  # Numbers of the problem, as in [premium,x0], in which to differentiate the optimal objective.
gap: false  # Whether to measure how much better the best of all policies is.
resume: null  # The folder of a run to continue.
checkpoint_seconds: 30  # The least time between two checkpoints.

# A problem's config may change these.
recommended:
  steps: null  # The number of time steps when trainer.dt is null.
  paper_lr: 0.01  # The learning rate of trainer=paper.

hydra:
  output_subdir: null  # As for the log file. The run saves its own settings.yaml.
  job:
    name: malgpro
  # The microseconds keep apart runs that a script starts together.
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S_%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S_%f}
  callbacks:
    malgpro:
      _target_: malgpro.cli.hooks.Hooks
  help:
    header: |
      Solve a stochastic optimal control problem.

        malgpro problem=lqr solver=malgpro trainer.dt=0.005 seed=1
        malgpro problem=my_module.MyProblem problem.volatility=0.3
        malgpro problem=lqr constraint=box constraint.low=-1 constraint.high=1
        malgpro problem=lqr evaluate=control.csv
        malgpro resume=FOLDER
        malgpro -m problem=lqr,vector_tracking solver=malgpro,adsgd seed=0,1,2
    footer: |
      hydra.run.dir=FOLDER chooses where a run is written. --hydra-help lists Hydra's own flags.
