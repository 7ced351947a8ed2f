"""The benchmark's baselines reach into a law's training, so they break unseen when that changes."""

import math

import pytest
from law import Denoising, SlicedMatching

import divker_torch as dk
from divker_torch.training.trainer import train_here


@pytest.mark.parametrize("kind", [Denoising, SlicedMatching])
def test_a_baseline_trains(kind):
    module = kind(dk.examples.double_well(), [0.0], 0.2, 0.02, reuse=2, paths=64)
    train_here(module, 2, "cpu", False)
    assert module.model.history[-1][0] == 2
    assert math.isfinite(module.model.history[-1][1])
