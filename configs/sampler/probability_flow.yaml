_target_: divker_torch.samplers.ProbabilityFlow
steps: 64
