"""A scheme is one class, and everything that simulates paths takes it."""

import pytest
import torch
from truth import assert_mean, gen, normal, stein_terms

import divker_torch as dk
from divker_torch.diffusion.targets import DivergenceKernel
from divker_torch.solvers.schemes import SCHEMES, Scheme

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
DT, STEPS = 0.25, 4
OU = dk.SDE(lambda t, x: -x, 1.0)
# Of Heun's chain for that SDE, from the origin. Euler's steps would give 0.514.
VARIANCE = sum(DT * (1 - DT / 2) ** 2 * (1 - DT + DT**2 / 2) ** (2 * n) for n in range(STEPS))


@pytest.fixture
def heun():
    class Heun(Scheme, name="heun"):
        order = 2

        def advance(self, system, t, dt, x, dB):
            kick = system.noise.apply(system.sigma(t, x), dB)
            return x + kick + dt / 2 * (system.F(t, x) + system.F(t + dt, x + system.F(t, x) * dt + kick))

    yield Heun
    del SCHEMES["heun"]


def test_the_estimator_gives_the_score_of_its_chain(heun):
    x, nu = dk.ScoreEstimator(OU, dt=DT, scheme="heun")(torch.zeros(50_000, 1), DT * STEPS, generator=gen())
    assert_mean(x**2 - VARIANCE)
    assert_mean(x * (nu + x / VARIANCE))
    x0 = normal(50_000, 2) / 2
    assert_mean(
        stein_terms(*dk.ScoreEstimator(dk.examples.underdamped(), dt=0.1, scheme="heun")(x0, 0.3, -4 * x0, gen()))
    )


def test_the_verdict_judges_its_steps(heun):
    verdicts = [
        dk.check(dk.ScoreEstimator(OU, dt=DT, scheme=name), torch.zeros(8000, 1), 1.0, None, gen(), verbose=False)
        for name in ("heun", "exact")
    ]
    assert [verdict.ok for verdict in verdicts] == [True, False]


def test_a_law_and_its_bridges_are_those_of_its_chain(heun):
    law = dk.learn_law(OU, [0.0], DT * STEPS, DT, scheme="heun", steps=100, paths=256, progress=False)
    found, truth = law.bridge([1.0], 4000, gen()), torch.distributions.Normal(0, VARIANCE**0.5)
    assert abs(found.log_density - truth.log_prob(torch.tensor(1.0))) < 4 * found.log_density_error < 0.04
    assert_mean(law.sample(50_000, gen()) ** 2 - VARIANCE)


def test_training_and_sampling_take_it(heun, monkeypatch):
    calls, advance = [], heun.advance
    monkeypatch.setattr(heun, "advance", lambda *args: calls.append(1) or advance(*args))
    target, process = DivergenceKernel(4.0, "heun"), dk.processes.VP(steps=32)
    model = dk.fit(normal(200, 1), process, target=target, steps=2, paths=16, progress=False)
    assert len(calls) >= process.steps
    sampler = dk.samplers.ReverseSDE(8)
    sampler.scheme = heun()
    assert not torch.equal(model.sample(4, gen(), sampler=sampler), model.sample(4, gen(), sampler=type(sampler)(8)))
