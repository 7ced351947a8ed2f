_target_: divker_torch.data.sets.cities
