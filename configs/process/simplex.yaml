_target_: divker_torch.processes.Simplex
T: 4.0
steps: 128
power: 2.5
