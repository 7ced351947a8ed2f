"""The tuned forms of the step against the plain one."""

import pytest
import torch
from truth import normal

import divker_torch as dk
from divker_torch.scores.reference import reference_step
from divker_torch.scores.step import Step
from divker_torch.solvers.schemes import SCHEMES, Integrator, Move
from divker_torch.systems.inspection import inspect

X, NU, NOISE = (normal(5, 2, seed=seed).double() / 2 for seed in range(3))
SYSTEMS = {
    "additive": dk.SDE(lambda t, x: x.flip(1).sin() - x**3, 0.7),
    "uncoupled": dk.SDE(lambda t, x: -(x**3), lambda t, x: 1 + x.sin() / 3, "diagonal"),
    "isotropic": dk.SDE(lambda t, x: x.flip(1) - x**3, lambda t, x: 1 + x.sum(1).cos() / 3),
    "general": dk.SDE(lambda t, x: -x, lambda t, x: torch.eye(2) + x[:, None].cos() * x[..., None] / 3, "general"),
}


def miss(sde, name, dt, alpha=3.0):
    """The largest difference of (x', ν') from the reference for the scheme's own map."""
    t, length = X.new_zeros(()), X.new_full((), dt)
    system, scheme, dB = inspect(sde, t, X, derivatives=2).system, SCHEMES[name]().with_exact_traces(), NOISE * dt**0.5
    step = Step(Integrator(system, scheme), dk.alpha.Constant(alpha), divides_by_noise=True)
    terms = step.terms(Move(system, t, length, X, dB, system.scale, torch.ones_like(X)), NU)
    tuned = torch.cat(step.finish(X.new_tensor([0, dt, dt, 1]), X.new_tensor(alpha), terms), 1)

    def g(x, b):
        return scheme.advance(system, t, length, x[None], b[None])[0]

    plain = torch.stack([torch.cat(reference_step(g, *row, dt, alpha)) for row in zip(X, NU, dB, strict=True)])
    return float((tuned - plain).abs().max())


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_exact_form_is_the_reference(system):
    assert miss(SYSTEMS[system], "exact", 0.01) < 1e-12


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("name", ["expanded", "split"])
def test_an_expanded_form_differs_by_less_than_any_term_of_order_dt(name, system):
    # Where the noise does not commute, split steps renew ν by another gain, which leaves only its mean the same.
    alpha = 0.0 if name == "split" and system in ("isotropic", "general") else 3.0
    coarse, fine = (miss(SYSTEMS[system], name, dt, alpha) / dt for dt in (1e-3, 1e-5))
    assert fine < coarse / 8 < 0.05  # what is left is of order dt^1.5
