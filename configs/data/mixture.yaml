_target_: divker_torch.data.sets.mixture
weights: [0.5, 0.25, 0.15, 0.07, 0.03]
dimension: 2
radius: 6.0
std: 0.4
rows: 50000
sinh: false
scaling: standard
conditional: false
