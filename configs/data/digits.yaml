_target_: divker_torch.data.sets.digits
conditional: false
