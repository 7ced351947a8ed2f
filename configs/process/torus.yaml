_target_: divker_torch.processes.Torus
low: null   # the ends of the period: numbers, or one for each column; by default radians
high: null
T: 4.0
steps: 128
power: 2.5
