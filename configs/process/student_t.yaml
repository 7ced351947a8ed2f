_target_: divker_torch.processes.StudentT
df: null  # estimated from the data
joint: true
T: 4.0
steps: 128
power: 2.5
