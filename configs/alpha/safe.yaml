_target_: divker_torch.alpha.Safe
margin: 1.5
paths: null
