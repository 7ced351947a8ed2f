_target_: divker_torch.alpha.Constant
value: 10.0
