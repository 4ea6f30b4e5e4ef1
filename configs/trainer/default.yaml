# The keywords of malgpro.Trainer, at their defaults.
dt: null  # A hundredth of the horizon, unless the problem's config recommends a number of steps.
control_dt: null  # How long the control is held. By default it changes at every step.
scheme: auto  # euler, rk4, implicit or auto
lr: auto  # A number is a fixed step.
batch_size: 128
max_batch_size: null
max_iterations: null
tolerance: null
sampling: sobol  # iid, antithetic or sobol
extrapolate: true
interpolation: auto  # constant, linear or auto
starts: 1  # More for a problem with several local optima.
engine: auto  # fused, torch or auto
device: cpu
dtype: float64
