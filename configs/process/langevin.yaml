_target_: divker_torch.processes.Langevin
density: ???  # a torch.distributions object, or a function x -> log density
diffusion: 1.4142135623730951
noise: isotropic
burn_in: 5
T: 4.0
steps: 128
power: 2.5
