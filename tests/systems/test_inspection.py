"""Checks on a user's coefficients."""

import warnings

import numpy as np
import pytest
import torch
from torch import nn
from truth import drift, run

import divker_torch as dk


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (nn.Dropout(0.5), "dropout"),
        (nn.BatchNorm1d(2), "BatchNorm"),
        (lambda x: x - x.mean(0), "other paths"),
        (lambda x: torch.cdist(x, torch.eye(2)), "cdist"),
        (lambda x: torch.from_numpy(np.sin(x.numpy())), "NumPy"),
        (lambda x: x.detach().sin(), "detach"),
        (lambda x: x.mul_(2), "leaves x unchanged"),
    ],
)
def test_unsound_coefficients_are_refused_with_the_cause(layer, message):
    with pytest.raises(dk.DivkerError, match=message):
        run(dk.SDE(lambda t, x: layer(x), 1.0))


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (nn.ReLU(), "relu"),
        (torch.abs, "abs"),
        (lambda x: x.clamp(-1, 1), "clamp"),
        (lambda x: torch.where(x > 0, x, 0), "where"),
        (lambda x: x * (x > 0), "comparison"),
    ],
)
def test_kinks_are_named(function, name):
    with pytest.warns(dk.KinkWarning, match=f"drift.*{name}"), torch.inference_mode():
        run(dk.SDE(lambda t, x: function(x), 1.0))
    with pytest.warns(dk.KinkWarning, match=f"diffusion.*{name}"):
        run(dk.SDE(drift, lambda t, x: 9 + function(x), "diagonal"))


def test_kinks_in_time_or_in_parameters_are_harmless():
    rate = torch.tensor(-2.0)
    with warnings.catch_warnings(action="error", category=dk.KinkWarning):
        run(dk.SDE(lambda t, x: -rate.abs() * t.clamp(min=0.01) * nn.functional.softplus(x), 1.0))
