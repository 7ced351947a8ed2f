_target_: divker_torch.processes.Reflected
low: 0.0  # the bounds: numbers, or one for each column
high: 1.0
T: 4.0
steps: 128
power: 2.5
