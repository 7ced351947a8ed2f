_target_: divker_torch.processes.Underdamped
T: 7.0
steps: 128
power: 2.0
