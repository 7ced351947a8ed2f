"""The law of a genetic switch, and the ways in which it gets to each of its two states."""

import torch

import divker_torch as dk

sde, start, generator = dk.examples.switch(), torch.tensor([1.0, 1.0]), torch.Generator().manual_seed(0)
law = dk.learn_law(sde, start, T=2.0, dt=0.04, steps=600)  # the default of 3600 steps is better still
print(f"The score's relative squared error is at most {law.error_bound:.1%}")

end = torch.tensor([0.2, 1.8])
found = law.bridge(end, 500, generator)
halfway = found.log_weights.softmax(0) @ found.paths[len(found.times) // 2]
print(f"Effective sample size {found.ess:.0%}; halfway there, the paths are at {halfway.tolist()} on average")
print(f"log p(end) = {found.log_density:.3f} ± {found.log_density_error:.3f} by the bridges' weights")
print(f"log p(end) = {law.log_prob(2.0, end[None])[0]:.3f} by the network alone")
