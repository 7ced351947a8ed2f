"""Trains a score network and samples from it in plain PyTorch, with no Lightning and no Hydra."""

import torch
from torch import Tensor, nn

import divker_torch as dk

torch.manual_seed(0)


def draw_data(n: int) -> Tensor:
    """Modes at −1 and 1, holding a quarter and three quarters of the mass."""
    return torch.where(torch.rand(n, 1) < 0.25, -1.0, 1.0) + 0.2 * torch.randn(n, 1)


process = dk.processes.StudentT(df=8.0, T=3.0, steps=64)  # multiplicative noise, with a known prior
times = process.times().float()
estimator = dk.ScoreEstimator(process.sde(), alpha="auto")
network = nn.Sequential(nn.Linear(2, 48), nn.SiLU(), nn.Linear(48, 48), nn.SiLU(), nn.Linear(48, 1))
optimiser = torch.optim.Adam(network.parameters(), 0.01)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 1500)


def score(t: Tensor, x: Tensor) -> Tensor:
    level = process.level(t).expand_as(x)
    return -x + network(torch.cat([x, 3 * level], -1)) / level


for _ in range(10):
    # Every time of every path is an example. Rows i and 512 + i are an antithetic pair.
    xs, nus = estimator(draw_data(512), times, grid=times, antithetic=True)
    for _ in range(150):
        n, row = torch.randint(len(times), (128,)).repeat(2), torch.randint(512, (128,))
        t, pairs = times[n, None], torch.cat([row, row + 512])
        # The weight may depend on (t, x) only. Do not clip ν: that would move the minimiser off the score.
        loss = (process.level(t) * (score(t, xs[n, pairs]) - nus[n, pairs])).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()

prior = process.sample_prior(torch.empty(4000, 1), None)
samples = dk.samplers.ReverseSDE()(process.sde(), score, prior, process.times(200))
right_share = float((samples > 0).float().mean())
print(f"{right_share:.0%} of the samples are in the right-hand mode; 75% of the data are")
