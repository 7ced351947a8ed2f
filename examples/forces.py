"""Trains on a few hundred states of a known energy, with and without the forces that a simulation gives for free."""

import torch
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

import divker_torch as dk

torch.manual_seed(0)
wells = MultivariateNormal(torch.randn(3, 6), 0.25 * torch.eye(6))
boltzmann = MixtureSameFamily(Categorical(torch.ones(3)), wells)  # its log-density is −energy / kT

x, new = boltzmann.sample((500,)), boltzmann.sample((300,))
forces = torch.func.grad(lambda x: boltzmann.log_prob(x).sum())(x)  # −∇energy / kT

gaps = {}
for name, scores in ("without", None), ("with", forces):
    model = dk.fit(x, scores=scores, steps=600)
    gaps[name] = float((boltzmann.log_prob(new) - model.log_prob(new, steps=16)).mean())
    print(f"The model {name} forces is {gaps[name]:.2f} nats short of the truth")
