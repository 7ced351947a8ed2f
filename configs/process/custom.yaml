_target_: divker_torch.processes.Custom
sde:
  _target_: ???  # anything that returns a divker_torch.SDE
prior: null       # by default a Gaussian leg follows the SDE
T: null           # by default the paths choose it
steps: 128
power: 2.5        # only between walls, on circles and on spheres
correlated: null  # whether the first guess knows the paths' whole covariance; by default for up to 64 columns
