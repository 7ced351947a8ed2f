_target_: divker_torch.alpha.Auto
per_coordinate: true
paths: null
