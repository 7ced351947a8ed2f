_target_: divker_torch.processes.Custom
sde:
  _target_: divker_torch.examples.lorenz96
  width: 15.0
  bump: 3.0
T: 0.5
steps: 128
power: 1.5
correlated: true
