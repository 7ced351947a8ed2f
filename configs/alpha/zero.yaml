# The pure divergence formula, or 1/t alone if there is no initial score.
_target_: divker_torch.alpha.Constant
value: 0.0
