"""Particles that are all alike, and a network that knows it. The model's score keeps that symmetry exactly."""

import math

import torch
from torch import Tensor, nn

import divker_torch as dk


class DeepSet(nn.Module):
    """Each particle sees the time, itself, and the mean of what all the particles show."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.show = nn.Sequential(nn.Linear(3, width), nn.SiLU())
        self.move = nn.Sequential(nn.Linear(2 * width, width), nn.SiLU(), nn.Linear(width, 2))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        own = self.show(torch.cat([x, t[:, None, None].expand(-1, x.shape[1], 1)], 2))
        return self.move(torch.cat([own, own.mean(1, keepdim=True).expand_as(own)], 2))


torch.manual_seed(0)
angles = math.tau * (torch.rand(4000, 1) + torch.arange(6) / 6)  # six particles, evenly spaced round a ring
data = torch.stack([angles.cos(), angles.sin()], 2) + 0.05 * torch.randn(4000, 6, 2)
sde = dk.SDE(lambda t, x: x.mean(1, keepdim=True) - 2 * x - x**3, 1.0)  # it treats the particles alike too

model = dk.ScoreModel(DeepSet(), sde, data)
optimiser = torch.optim.Adam(model.parameters(), 0.003)
for rows in torch.randint(len(data), (100, 64)):  # a real run takes some thousands of steps
    loss = model.loss(data[rows])
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()

x, order = data[:100], torch.randperm(6)
with torch.no_grad():
    miss = float((model.score(0.1, x[:, order]) - model.score(0.1, x)[:, order]).abs().max())
print(f"Exchanging particles changes the score by {miss:.1g} at most")
