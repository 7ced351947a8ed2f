_target_: divker_torch.networks.MLP
width: 128
depth: 3
