# 1/t + value
_target_: divker_torch.alpha.InverseTime
value: 5.0
