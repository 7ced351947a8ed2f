_target_: divker_torch.data.sets.mnist
conditional: true
