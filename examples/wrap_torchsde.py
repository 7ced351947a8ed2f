"""Score samples for a model that was written for torchsde, and a check that they can be trusted."""

import torch
import torchsde
from torch import Tensor, nn

import divker_torch as dk


class DoubleWell(nn.Module):
    noise_type = "diagonal"
    sde_type = "stratonovich"

    def __init__(self) -> None:
        super().__init__()
        self.depth = nn.Parameter(torch.tensor(1.0))

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self.depth * y - y**3

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return 1 + 0.3 * y.cos()


generator = torch.Generator().manual_seed(0)
sde = dk.SDE.from_torchsde(DoubleWell())
x0 = torch.randn(5000, 2, generator=generator)

estimator = dk.ScoreEstimator(sde, alpha="auto", dt=0.005)
verdict = dk.check(estimator, x0, 0.5, score0=-x0, generator=generator)

# A call fits the schedule. It then also serves under stock torchsde, whose state is cat([x, nu], 1).
estimator(x0, 0.5, score0=-x0, generator=generator)
system = dk.CovectorSDE(sde, alpha=estimator.alpha, generator=generator)
brownian = torchsde.BrownianInterval(0.0, 0.5, x0.shape, dt=0.005, entropy=0)
with torch.no_grad():
    ys = torchsde.sdeint(system, torch.cat([x0, -x0], 1), torch.tensor([0.0, 0.5]), bm=brownian, dt=0.005)
x, nu = ys[-1].chunk(2, 1)
response = dk.linear_response(x[:, 0], nu, [1.0, 0.0])
print(f"E[x ν] = {response.value:.3f} ± {response.error:.3f}; for a true score it is −1")
