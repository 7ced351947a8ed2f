_target_: divker_torch.alpha.Piecewise
breaks: [0.5]
values: [5.0, 10.0]
