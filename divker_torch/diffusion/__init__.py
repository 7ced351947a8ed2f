"""A diffusion model on tensors: its loss, its score, its samples and its density."""
