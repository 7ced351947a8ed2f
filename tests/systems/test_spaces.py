"""A state space is one class."""

import math

import torch
from truth import assert_mean, gen

import divker_torch as dk
from divker_torch.systems.spaces import StateSpace


class Circle(StateSpace):
    ends_steps = True

    def end_step(self, x):
        return x.remainder(2 * math.pi)


PENDULUM = dk.SDE(lambda t, x: -x.sin(), 2**0.5, domain=Circle())


def test_paths_stay_in_the_space_and_give_its_score():
    x, nu = dk.ScoreEstimator(PENDULUM, 2.0, 0.02, scheme="expanded")(torch.zeros(20_000, 1), 5.0, generator=gen())
    assert 0 <= x.min() < 0.01 < 6.27 < x.max() <= 2 * math.pi
    assert_mean(torch.cat([nu * x.sin() + x.cos(), nu * x.cos() - x.sin()], 1))  # Stein's identity, on the circle


def test_a_sampler_stays_in_the_space():
    x = dk.samplers.ReverseSDE()(PENDULUM, lambda t, x: -x.sin(), torch.zeros(500, 1), torch.linspace(0, 2, 50), gen())
    assert 0 <= x.min() < 0.1 < 6.1 < x.max() <= 2 * math.pi
