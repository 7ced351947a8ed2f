"""Independent truth, and systems to try it on. Nothing here calls the estimator's own derivative code."""

import numpy as np
import torch

import divker_torch as dk

BINS = [0.4, 0.8, 1.2, 1.6]


def gen(seed=0):
    return torch.Generator().manual_seed(seed)


def normal(*shape, seed=1, dtype=torch.float32):
    return torch.randn(*shape, generator=gen(seed), dtype=dtype)


def z_scores(samples, expected=0.0):
    samples = samples.double()
    return (samples.mean(0) - torch.as_tensor(expected)) / (samples.std(0) / len(samples) ** 0.5)


def assert_mean(samples, expected=0.0, errors=4.0):
    z = z_scores(samples, expected)
    assert z.abs().max() < errors, f"off by {z} standard errors"


def bin_z_scores(x, nu, expected):
    inside = [(x[:, 0] - centre).abs() < 0.2 for centre in BINS]
    return torch.stack([z_scores(nu[rows, 0], value) for rows, value in zip(inside, expected, strict=True)])


def chain_bin_scores(f, sigma, steps, density=lambda b: np.exp(-b * b / 2), reach=6.0):
    """Mean scores in BINS of x' = f(x) + sigma(x) b from N(0, 1). The mean of h'/h under h is Δh / ∫h."""
    x = np.linspace(-reach, reach, int(200 * reach) + 1)
    kernel = density((x[:, None] - f(x)) / sigma(x)) / sigma(x)
    h = np.exp(-x * x / 2)
    for _ in range(steps):
        h = kernel @ h
        h /= h.sum()
    pieces = [np.abs(x - centre) < 0.2 + 1e-9 for centre in BINS]
    return [(h[piece][-1] - h[piece][0]) / np.trapezoid(h[piece], x[piece]) for piece in pieces]


def stein_terms(x, nu):
    """For each path, quantities of mean zero if E[ν | x] is the score: ν φ + ∇φ, for φ = 1, xⱼ and sin xⱼ."""
    x, nu = x.flatten(1), nu.flatten(1)
    eye = torch.eye(x.shape[1])
    linear = nu[:, :, None] * x[:, None] + eye
    wave = nu[:, :, None] * x.sin()[:, None] + eye * x.cos()[:, None]
    return torch.cat([nu, linear.flatten(1), wave.flatten(1)], 1)


def drift(t, x):
    return -x - 0.3 * x**3 + torch.sin(2 * x.roll(1, 1) + t) + 0.5 * x * x.roll(-1, 1).tanh()


def isotropic(t, x):
    return 1 + 0.5 * torch.sin(1.5 * x[:, 0] - x[:, -1] + t) * torch.exp(-0.1 * (x * x).sum(1))


def elementwise(t, x):
    return 1 + 0.5 * torch.sin(1.5 * x + t)


def coupled(t, x):
    return 1 + 0.5 * torch.sin(x + 1.2 * x.roll(1, 1))


def general(t, x):
    return torch.diag_embed(1.2 + 0.3 * torch.sin(1.5 * x)) + 0.2 * torch.cos(x[:, :, None] - 2 * x[:, None, :])


SYSTEMS = {
    "isotropic": dk.SDE(drift, isotropic),
    "elementwise": dk.SDE(drift, elementwise, "diagonal"),
    "coupled": dk.SDE(drift, coupled, "diagonal"),
    "general": dk.SDE(drift, general, "general"),
}


def noise_matrix(sde, t, x):
    """Σ for one state."""
    value = sde.diffusion(t, x[None])[0]
    return value if sde.noise == "general" else torch.diag(value * torch.ones_like(x))


def exact_step(sde, t, dt, x, nu, dB, alpha):
    """The paper's discrete theorem for one state, from dense Jacobians."""

    def jacobian(x):
        return torch.func.jacrev(lambda y: y + sde.drift(t, y[None])[0] * dt + noise_matrix(sde, t, y) @ dB)(x)

    divergence = torch.func.grad(lambda y: torch.logdet(jacobian(y)))(x)
    carried = torch.linalg.solve(jacobian(x).T, nu - divergence)
    kernel = -torch.linalg.solve(noise_matrix(sde, t, x).T, dB) / dt
    a = alpha(x + sde.drift(t, x[None])[0] * dt + noise_matrix(sde, t, x) @ dB) * dt
    return carried + (a @ (kernel - carried) if a.ndim == 2 else a * (kernel - carried))


def increments(sde, t, dt, x, x_next):
    """The ΔB that led from each row of x to that of x_next."""
    sigma = torch.stack([noise_matrix(sde, t, row) for row in x])
    return torch.linalg.solve(sigma, x_next - x - sde.drift(t, x) * dt)


def run(sde, alpha=3.0, rows=8, M=2, T=0.03, dt=0.01, **options):
    x0 = normal(rows, M)
    return dk.ScoreEstimator(sde, alpha, dt, **{"scheme": "expanded"} | options)(x0, T, -x0, gen())
