_target_: divker_torch.processes.Sinh
T: 3.0
steps: 128
power: 2.0  # σ is steep, so the last steps must stay short
