_target_: divker_torch.alpha.Gaussian
contraction: 1.0
