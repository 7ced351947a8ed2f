_target_: divker_torch.training.targets.DivergenceKernel
alpha: ${alpha}
scheme: expanded
compile: auto
