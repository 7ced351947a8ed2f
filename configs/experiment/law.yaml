# @package _global_
# The law of a given SDE. For your own: law.sde._target_=my_module.make_sde law.start=[0,0] law.T=2
law:
  sde:
    _target_: divker_torch.examples.double_well
  start: [0.2]  # a point, rows, or a torch.distributions object
  T: 3.0
  dt: null      # the longest step, in place of a tolerance
  scheme: null
  tolerance: null # with no dt, the error that the chosen steps may leave in the score; by default 0.01
  ends: []      # end points to draw bridges to
  bridges: 1000 # for each of them

objective: error_bound
network:
  depth: 2
