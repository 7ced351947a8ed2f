"""Regression targets."""

import pytest
import torch
from truth import assert_mean, gen, normal

import divker_torch as dk
from divker_torch.diffusion import targets


@pytest.mark.parametrize(
    ("target", "process"),
    [
        (targets.DivergenceKernel("auto"), dk.processes.Sinh),
        (targets.Denoising(), dk.processes.Sinh),
        (targets.Denoising(antithetic=True), dk.processes.Sinh),
        (targets.Sliced(), dk.processes.Sinh),
        (targets.ClosedForm(), dk.processes.VP),
    ],
    ids=["divergence_kernel", "denoising", "antithetic_denoising", "sliced", "closed_form"],
)
def test_every_targets_loss_is_least_at_the_score(target, process):
    """At the exact score the loss has no slope along a perturbation, on each of 40 batches' average."""
    process, P = process(T=0.2, steps=50, power=1), 8000
    curved = isinstance(process, dk.processes.Sinh)
    x0 = (0.5 * normal(P, 1)).sinh() if curved else 0.5 * normal(P, 1)
    target.prepare(process, x0, gen())
    *_, batch = target.examples(process, x0, torch.arange(2 * P).expand(50, -1), gen(2))
    t = torch.tensor(0.2)
    variance, epsilon = 1 - 0.75 * torch.exp(-2 * t), torch.zeros((), requires_grad=True)

    def network(scaled):
        x = scaled.sinh() if curved else scaled
        score = -x.asinh() / (variance * (1 + x * x).sqrt()) - x / (1 + x * x) if curved else -x / variance
        return process.preconditioner(process.flat(x), t, x).output(score) + epsilon * x.tanh()

    slopes = []
    for rows in torch.arange(P).chunk(40):
        part = batch.select(torch.cat([rows, rows + P]))
        slopes.append(torch.autograd.grad(target.loss(network, part), epsilon)[0])
    assert_mean(torch.stack(slopes))


def test_the_closed_form_stands_in_only_where_it_is_proved_and_nothing_else_is_asked_for():
    class Cubic(dk.processes.VP):
        def drift(self, t, x):
            return -(x**3)

    def is_closed(process, alpha="auto", scheme="auto"):
        return isinstance(targets.best_form(targets.DivergenceKernel(alpha, scheme), process), targets.ClosedForm)

    assert is_closed(dk.processes.VP())
    assert is_closed(dk.processes.VE())
    assert not is_closed(Cubic())
    assert not is_closed(dk.processes.VP(), alpha=3.0)
    assert not is_closed(dk.processes.VP(), scheme="exact")
    assert isinstance(dk.DiffusionModule(normal(200, 2), dk.processes.VP(steps=8)).target, targets.ClosedForm)
