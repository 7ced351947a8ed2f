_target_: divker_torch.training.targets.Sliced
