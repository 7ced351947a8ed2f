_target_: divker_torch.data.sets.point
dimension: 40
value: 1.0
