# The paper's settings: a fixed step on fresh independent paths, with no acceleration.
defaults:
  - default
  - _self_

dt: 0.01
scheme: euler
lr: ${recommended.paper_lr}
batch_size: 100
sampling: iid
extrapolate: false
interpolation: constant
