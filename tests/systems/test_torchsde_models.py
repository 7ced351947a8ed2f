import pytest
import torch
from truth import assert_mean, gen, stein_terms

import divker_torch as dk


class Geometric(torch.nn.Module):
    """dx = rate x dt + 0.5 x dB, written for any of torchsde's noise types."""

    def __init__(self, noise_type, sde_type, channels=2):
        super().__init__()
        self.noise_type, self.sde_type, self.channels = noise_type, sde_type, channels
        self.rate = torch.nn.Parameter(torch.tensor(0.3))

    def f(self, t, x):
        return self.rate * x

    def g(self, t, x):
        if self.noise_type == "diagonal":
            return 0.5 * x
        return 0.5 * x[:, :, None] * torch.eye(2, self.channels).flip(1).to(x)


@pytest.mark.parametrize(
    ("noise_type", "sde_type", "channels"),
    [("diagonal", "ito", 2), ("diagonal", "stratonovich", 2), ("general", "stratonovich", 2), ("general", "ito", 3)],
)
def test_wrapped_models_have_the_log_normal_score(noise_type, sde_type, channels):
    sde = dk.SDE.from_torchsde(Geometric(noise_type, sde_type, channels))
    x, nu = dk.ScoreEstimator(sde, 1.0, 0.01, scheme="expanded")(torch.ones(8000, 2), 0.4, generator=gen())
    mean = (0.3 - 0.125 * (sde_type == "ito")) * 0.4
    assert_mean(x.log(), mean)
    assert_mean((nu + ((x.log() - mean) / 0.1 + 1) / x) * x)


def test_stratonovich_noise_that_couples_coordinates():
    def diffusion(t, x):
        return 1 + 0.5 * (x + 2 * x.flip(1)).sin()

    def correction(t, x):
        return 0.25 * diffusion(t, x) * (x + 2 * x.flip(1)).cos()

    pair = (
        dk.SDE(lambda t, x: 0 * x, diffusion, "diagonal", stratonovich=True),
        dk.SDE(correction, diffusion, "diagonal"),
    )
    torch.testing.assert_close(
        *(dk.ScoreEstimator(sde, 3.0, 0.01, scheme="expanded")(torch.zeros(6, 2), 0.05, None, gen()) for sde in pair)
    )


def test_a_wrapped_models_parameters_are_registered():
    model = Geometric("diagonal", "ito")
    estimator = dk.ScoreEstimator(dk.SDE.from_torchsde(model), 1.0).to(torch.float64)
    assert model.rate.dtype == torch.float64
    assert [key.rpartition(".")[2] for key in estimator.state_dict()] == ["rate"]


def test_scalar_noise_for_two_coordinates():
    class Oscillator:
        noise_type, sde_type = "scalar", "stratonovich"

        def f(self, t, y):
            return torch.stack([y[:, 1], -y[:, 0] - y[:, 1]], 1)

        def g(self, t, y):
            return torch.stack([0 * y[:, 0], 1 + 0.3 * y[:, 1].sin()], 1)[:, :, None]

    x0 = torch.ones(10_000, 2)
    assert_mean(
        stein_terms(
            *dk.ScoreEstimator(dk.SDE.from_torchsde(Oscillator()), dt=0.01, scheme="expanded")(x0, 0.5, None, gen())
        )
    )
