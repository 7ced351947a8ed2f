"""An inverse problem: where on two moons is a point whose distance from a station has been measured?"""

import torch
from sklearn.datasets import make_moons
from torch import Tensor

import divker_torch as dk

torch.manual_seed(0)
data = torch.tensor(make_moons(20_000, noise=0.1, random_state=0)[0]).float()
model = dk.fit(data, process=dk.SDE(lambda t, x: -2 * x.tanh(), 2**0.5), steps=1000)


def log_likelihood(x: Tensor) -> Tensor:
    """The station is at (0.5, 0.25), and reads 1.2 ± 0.05."""
    distance = (x - torch.tensor([0.5, 0.25])).norm(dim=1)
    return -(((distance - 1.2) / 0.05) ** 2) / 2


draws = model.sample(1000, log_likelihood=log_likelihood)
print(f"{(draws[:, 0] < 0.5).float().mean():.0%} of the draws are on the left; by symmetry, half should be")
