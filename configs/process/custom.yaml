_target_: divker_torch.processes.Custom
sde:
  _target_: ???  # anything that returns a divker_torch.SDE
prior: null      # by default fitted to the paths' ends
T: 4.0           # or null, for the time in which the SDE forgets the data
steps: 128
power: 2.5
correlated: false  # whiten by the paths' whole covariance
