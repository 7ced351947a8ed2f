_target_: divker_torch.samplers.Midpoint
steps: 47
noise: null  # 0 is the probability flow, and 1 the reverse SDE; by default 0.5, or 0 under an SDE of your own
