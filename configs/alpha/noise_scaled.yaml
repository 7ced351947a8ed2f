# value · σ²
_target_: divker_torch.alpha.NoiseScaled
value: 10.0
