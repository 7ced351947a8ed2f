_target_: divker_torch.networks.UNet
channels: [16, 32, 64]
