_target_: divker_torch.samplers.Midpoint
steps: 47
noise: 0.5  # 0 is the probability flow, and 1 the reverse SDE
