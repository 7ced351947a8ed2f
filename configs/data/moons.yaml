_target_: divker_torch.data.sets.moons
rows: 20000
noise: 0.05
conditional: false
