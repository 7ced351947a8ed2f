_target_: divker_torch.data.sets.knot
rows: 20000
