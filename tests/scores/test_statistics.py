"""Averages of score samples."""

import pytest
import torch
from truth import normal

import divker_torch as dk

MULTIPLICATIVE_AT_3 = [0.904, 0.438, -3.81, -14.97]


def test_bin_scores_and_linear_response_on_exact_scores():
    x = normal(40_000, 2)
    nu = -x + normal(40_000, 2, seed=2)
    bins = dk.bin_scores(x, nu, [[0.5, -1.0], [0.0, 0.0]], 0.2)
    assert ((bins.value - torch.tensor([[-0.5, 1.0], [0, 0]])).abs() < 4 * bins.error).all()
    torch.testing.assert_close(bins.error[:, 0], bins.paths**-0.5, rtol=0.2, atol=0)
    response = dk.linear_response(100 + 3 * x[:, 0], nu, [1.0, 0.0])
    assert abs(response.value + 3) < 4 * response.error < 0.12
    with pytest.raises(dk.DivkerError, match="wider bins"):
        dk.bin_scores(x, nu, [[9.0, 9.0]], 0.2)
