_target_: divker_torch.processes.Jacobi
T: 4.0
steps: 128
power: 2.5
