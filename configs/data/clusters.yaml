_target_: divker_torch.data.sets.clusters
rows: 20000
count: 40
widths: [0.005, 0.15]  # of the narrowest and the widest
