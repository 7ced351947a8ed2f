_target_: divker_torch.training.targets.Denoising
antithetic: false
