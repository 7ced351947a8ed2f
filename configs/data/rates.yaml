_target_: divker_torch.data.sets.rates
