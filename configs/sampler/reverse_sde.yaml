_target_: divker_torch.samplers.ReverseSDE
steps: 256
