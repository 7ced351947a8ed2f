"""Products of spaces, and rotations, in the estimator and in laws."""

import math
from dataclasses import replace

import pytest
import torch
from known_rotations import heat_log_density, heat_sample
from scipy.spatial.transform import Rotation
from torch.nn.functional import normalize
from truth import assert_mean, gen, normal

import divker_torch as dk
from divker_torch.domains import Periodic, Reflecting, Rotations, Sphere
from divker_torch.systems.calculus import Probe, gradient, trace_over_basis
from divker_torch.systems.inspection import inspect
from divker_torch.systems.noise import Diagonal
from divker_torch.systems.sde import no_drift

POSE = [Rotations(), None, None, None]
TILTED = normalize(torch.tensor([[0.7, -0.4, 0.5, 0.1]]))
TUMBLING = dk.SDE(no_drift, 0.5, domain=Rotations())  # its angles gather the variance t
SPINS = dk.SDE(lambda t, x: x.roll(1, 1) + x.roll(-1, 1) + torch.eye(3)[2], 0.8, domain=Sphere(3))


def spun(t, x):
    """The quaternion turns about z at a rate that its position sets, and the position follows a function of it."""
    a, b, c, w, p = x.unbind(-1)
    return torch.stack([b * p, -a * p, w * p, -c * p, 2 * a * w - p], -1)


def matrix(t, x):
    odd = x[:, :4, None] * torch.tensor([0.2, -0.1, 0.3, 0.0]) * x[:, None, :4].roll(1, 2).square()
    block = 0.5 * torch.eye(4) + odd.roll(1, 1) * x[:, None, :4]
    return torch.nn.functional.pad(block, (0, 1, 0, 1)) + torch.diag(torch.eye(5)[4]) * 0.7


NOISES = {
    "constant": (0.6, "isotropic"),
    "isotropic": (lambda t, x: 0.6 + 0.3 * x[:, 0] * x[:, 3] + 0.1 * x[:, 4].sin(), "isotropic"),
    "diagonal": (lambda t, x: 0.6 + 0.2 * (x * x).roll(1, 1).tanh(), "diagonal"),
    "general": (matrix, "general"),
}


def stein(x, nu, functions):
    """`ν·∇φ + Δφ`, for test functions φ with `Δφ = −rate φ`."""
    return torch.stack([(nu * gradient(f, x)).flatten(1).sum(1) - rate * f(x) for f, rate in functions], 1)


OF_A_POSE = [
    (lambda x: x[:, 0] * x[:, 3], 8),
    (lambda x: x[:, 1] ** 2 - x[:, 2] ** 2, 8),
    (lambda x: x[:, 4].sin(), 1),
    (lambda x: x[:, 0] * x[:, 1] * x[:, 4].cos(), 9),
]


def poses(n):
    return torch.cat([TILTED, torch.ones(1, 1)], 1).expand(n, 5)


def test_the_heat_kernel_is_a_density_against_the_whole_volume():
    q = normalize(normal(200_000, 4).double())
    assert_mean(8 * math.pi**2 * heat_log_density(q, TILTED, 0.8).exp()[:, None], 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("t", [0.2, 1.5])
@pytest.mark.parametrize("has_score", [False, True])
def test_brownian_motion_on_rotations_has_the_heat_kernels_score(t, has_score):
    def score(q, variance):
        q = q.double()
        return gradient(lambda y: heat_log_density(normalize(y), TILTED, variance), q)

    earlier = 0.5 * has_score
    x0 = heat_sample(TILTED.double().expand(20_000, 4), earlier or 1e-14, gen(1)).float()
    x0 = x0 * x0[:, 3:].sign()  # the law of such quaternions has an edge, though that of the rotations has none
    q, nu = dk.ScoreEstimator(TUMBLING)(x0, t, score(x0, earlier).float() if has_score else None, gen())
    true = score(q, earlier + t)
    assert (q[:, 3] >= 0).all()
    assert_mean(torch.cat([(nu - true) * true, (nu - true) * q[:, 3:]], 1))
    assert_mean(4 * (q * TILTED).sum(1, True) ** 2 - 1, 3 * math.exp(-earlier - t))


@pytest.mark.slow
def test_steins_identity_holds_on_each_spin_of_a_ring():
    x, nu = dk.ScoreEstimator(SPINS)(torch.eye(3)[[0, 1, 0, 2]].expand(10_000, 4, 3), 0.7, generator=gen())
    functions = [(lambda x, k=k: x[:, k, 2], 2) for k in range(4)]
    functions += [(lambda x, k=k: (x[:, k] * x[:, k - 1]).sum(1), 4) for k in range(4)]
    torch.testing.assert_close(x.norm(dim=2), torch.ones(10_000, 4))
    assert_mean(stein(x, nu, functions))


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES)
def test_steins_identity_holds_on_a_pose_whose_parts_are_coupled(noise):
    sde = dk.SDE(spun, *NOISES[noise], domain=[Rotations(), None])
    x, nu = dk.ScoreEstimator(sde, dt=0.05)(poses(6000), 0.5, generator=gen())
    assert_mean(stein(x, nu, OF_A_POSE))


@pytest.mark.slow
def test_walls_circles_and_a_sphere_go_together_and_repeat_along_the_other_axes():
    domain = [Reflecting(0, math.pi), Sphere(2), Periodic()]
    sde = dk.SDE(lambda t, x: 0.5 * x[..., 1:2].flip(1) * x[..., :1].sin() * torch.ones(4), 0.7, domain=domain)
    x, nu = dk.ScoreEstimator(sde, dt=0.02)(torch.tensor([0.3, 1, 0, 3]).expand(10_000, 2, 4), 0.6, generator=gen())
    functions = [(lambda x: x[:, 1, 0].cos(), 1), (lambda x: x[:, 0, 2] * x[:, 1, 3].sin(), 2)]
    assert 0 <= x[..., 0].min() < 0.01
    assert 3.1 < x[..., 3].abs().max() <= math.pi
    assert_mean(stein(x, nu, functions))


@pytest.mark.parametrize("noise", ["constant", "isotropic"])
def test_the_known_derivatives_of_the_radii_are_those_of_autodiff(noise):
    sde = dk.SDE(no_drift, *NOISES[noise], domain=[Rotations(), None, Sphere(2)])
    x, nu, v = (normal(6, 7, seed=seed).double() for seed in range(3))
    known = inspect(sde, torch.zeros(()), sde.space.end_step(x), derivatives=0).system

    def derivatives(system):
        def sigma_of(y):
            return system.sigma(x.new_zeros(()), y)

        def probed(z):
            terms, pull = system.noise.divergence_terms(sigma_of, x, nu, v, Probe(z, z), squared=True, scale=0.7)
            return torch.cat([terms, pull(v), system.noise.divergences(sigma_of, x, Probe(z, z))], 1)

        return trace_over_basis(probed, x), system.noise.advection(sigma_of, x)

    plain = Diagonal()
    plain.flatten = known.noise.flatten
    assert known.noise.has_exact_divergences
    torch.testing.assert_close(derivatives(known), derivatives(replace(known, noise=plain)))


@pytest.mark.slow
def test_a_product_compiles():
    sde = dk.SDE(spun, 0.6, domain=[Rotations(), None])
    x0 = poses(200)[:, None].expand(-1, 3, -1)
    plain, compiled = (dk.ScoreEstimator(sde, 3.0, 0.1, fast)(x0, 0.3, generator=gen()) for fast in (False, True))
    torch.testing.assert_close(compiled, plain, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_a_sensitivity_on_a_product_is_the_closed_forms():
    sde = dk.SDE(lambda t, x, c: 0 * x, lambda t, x, c: c[:, 0], domain=[Rotations(), None])
    x, nu = dk.ScoreEstimator(sde).context_score(poses(20_000), 0.5, torch.full((20_000, 1), 0.5), generator=gen())
    payoffs = torch.stack([4 * (x[:, :4] * TILTED).sum(1) ** 2 - 1, (x[:, 4] - 1) ** 2], 1)
    assert_mean(payoffs * nu, torch.tensor([-6 * math.exp(-0.5), 0.5]))


def test_the_check_passes_a_product_and_fails_a_wrong_score_on_it():
    class Overconfident(dk.ScoreEstimator):
        def forward(self, *args, **options):
            x, nu = super().forward(*args, **options)
            return dk.ScoreSample(x, nu * torch.tensor([1.4, 1.4, 1.4, 1.4, 1]))

    sde = dk.SDE(spun, 0.6, domain=[Rotations(), None])
    verdicts = [
        dk.check(kind(sde, dt=0.05), poses(4000), 0.5, None, gen()) for kind in (dk.ScoreEstimator, Overconfident)
    ]
    assert [verdict.ok for verdict in verdicts] == [True, False]


END = normalize(torch.tensor([[-0.2, 0.8, -0.5, 0.3]]))


def pose_log_density(x, t):
    return heat_log_density(x[:, :4], TILTED, t) + torch.distributions.Normal(1, 0.5 * t**0.5).log_prob(x[:, 4])


@pytest.mark.slow
def test_a_bridge_between_poses_has_the_known_density():
    end = torch.cat([END, torch.tensor([[1.3]])], 1)
    found = dk.bridge(dk.SDE(no_drift, 0.5, domain=[Rotations(), None]), poses(1)[0], end[0], 0.8, 2000, gen())
    assert abs(found.log_density - pose_log_density(end, 0.8)) < 4 * found.log_density_error + 0.01


@pytest.mark.slow
def test_a_law_of_poses_has_the_known_density_and_ignores_the_sign():
    sde = dk.SDE(no_drift, 0.5, domain=[Rotations(), None])
    law = dk.learn_law(sde, poses(1)[0], 0.8, dt=0.05, steps=600, progress=False)
    x, flip = law.sample(200, gen()), torch.tensor([-1, -1, -1, -1, 1])
    torch.testing.assert_close(law.score(0.8, x * flip), law.score(0.8, x) * flip)
    assert (law.log_prob(0.8, x, rare="nan") - pose_log_density(x, 0.8)).abs().nanmedian() < 0.1
    end = torch.cat([END, torch.tensor([[1.3]])], 1)
    found = law.bridge(end[0], 2000, gen())
    assert abs(found.log_density - pose_log_density(end, 0.8)) < 4 * found.log_density_error + 0.02


def test_quaternions_go_to_scipy_and_back():
    rotation = Rotation.from_euler("z", [[90], [200]], degrees=True)
    q = Rotations.from_scipy(rotation)
    torch.testing.assert_close(q[0], torch.tensor([0, 0, 0.5**0.5, 0.5**0.5]))
    assert Rotations.to_scipy(-q).approx_equal(rotation, atol=1e-6).all()


@pytest.mark.parametrize(
    ("sde", "x0", "message"),
    [
        (TUMBLING, torch.cat([TILTED, 1.1 * TILTED]), "row 1 has the length 1.1"),
        (dk.SDE(no_drift, 1.0, domain=POSE), torch.eye(6), "got one for 7 coordinates"),
        (dk.SDE(no_drift, 1.0, domain=Rotations()), TILTED.repeat(2, 2), "got one for 4 coordinates"),
        (dk.SDE(lambda t, x: torch.ones_like(x), 1.0, domain=Rotations()), TILTED, "q and −q"),
        (dk.SDE(no_drift, lambda t, x: 2 + x[:, 0], domain=Rotations()), TILTED, "q and −q"),
        (dk.SDE(lambda t, x: x[:, :1] * torch.eye(5)[4], 1.0, domain=[Rotations(), None]), poses(2), "q and −q"),
    ],
)
def test_what_does_not_fit_the_product_is_refused(sde, x0, message):
    with pytest.raises(dk.DivkerError, match=message):
        dk.ScoreEstimator(sde)(x0, 0.1)
