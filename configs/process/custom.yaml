_target_: divker_torch.processes.Custom
sde:
  _target_: ???  # anything that returns a divker_torch.SDE
prior: null      # by default a Gaussian fitted to the paths' ends
T: 4.0
steps: 128
power: 2.5
correlated: false  # whiten by the paths' whole covariance
