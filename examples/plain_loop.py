"""Trains a diffusion model under a nonlinear SDE in plain PyTorch, with no Lightning and no Hydra."""

import torch

import divker_torch as dk

torch.manual_seed(0)
# Modes at −1 and 1, holding a quarter and three quarters of the mass.
data = torch.where(torch.rand(10_000, 1) < 0.25, -1.0, 1.0) + 0.2 * torch.randn(10_000, 1)
sde = dk.SDE(lambda t, x: -2 * x.tanh(), lambda t, x: (1 + 1 / (1 + x**2)).sqrt(), "diagonal")

model = dk.ScoreModel(dk.networks.MLP([1], width=48, depth=2), sde, data)
optimiser = torch.optim.Adam(model.parameters(), 0.005)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 500)
for _ in range(500):
    loss = model.loss(data[torch.randint(len(data), (128,))])
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    schedule.step()

samples = model.sample(4000)
right_share = float((samples > 0).float().mean())
print(f"{right_share:.0%} of the samples are in the right-hand mode; 75% of the data are")
