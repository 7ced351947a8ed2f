_target_: divker_torch.training.targets.DivergenceKernel
alpha: ${alpha}
scheme: auto  # exact where the coordinates do not interact, otherwise expanded; with alpha=auto, closed_form on vp and ve
compile: auto
