_target_: divker_torch.processes.VE
sigma_min: 0.02
sigma_max: 30.0
T: 1.0
steps: 128
power: 1.0
