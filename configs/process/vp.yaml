_target_: divker_torch.processes.VP
T: 4.0
steps: 128
power: 2.5
