_target_: divker_torch.data.sets.poses
rows: 20000
