"""A condition is one object, of which class labels are one kind."""

from functools import partial

import pandas as pd
import pytest
import torch
from truth import assert_mean, gen

import divker_torch as dk
from divker_torch.data.conditions import ClassLabels, Condition
from divker_torch.data.schema.schema import Schema


class Mean(Condition):
    def encode(self, value, rows):
        return torch.as_tensor(value).reshape(-1, 1).expand(rows, 1)


class KnowsTheScore(torch.nn.Module):
    """Of `N(mean, 1)` under the default VP process."""

    def forward(self, progress, x, mean):
        t = 4 * progress[:, None] ** 2.5
        return mean * (-t).exp() * (-(-2 * t).expm1()).sqrt()


def test_a_model_takes_a_condition_that_carries_numbers():
    schema = Schema.fitted(torch.randn(9, 1), [], {}, "none", None)
    parts = schema, dk.processes.VP(), KnowsTheScore(), dk.samplers.Midpoint(), Mean()
    model, means = dk.DiffusionModel(*parts), torch.linspace(-1, 1, 6000)
    assert_mean((model.sample(6000, gen(), label=means)[:, 0] - means)[:, None] * torch.stack([means, means**2], 1))
    torch.testing.assert_close(model.score(0.5, torch.zeros(1, 1), label=2.0), torch.tensor([[2 * 0.6065307]]))


@pytest.mark.parametrize("condition", [Condition(), ClassLabels(["a", "b"], "kind", [3, 4])])
def test_a_condition_comes_back_from_its_description(condition):
    rebuilt = Condition.described_by(condition.description())
    assert (type(rebuilt), vars(rebuilt)) == (type(condition), vars(condition))


def test_labels_are_left_out_where_they_are_marked():
    labels = ClassLabels(["a", "1"])
    assert labels.omit(labels.encode([1.0, "a", "a"], 3), torch.tensor([False, False, True])).tolist() == [1, 0, 2]


@pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
@pytest.mark.parametrize("heading", ["the kind", "The_Kind"])
@pytest.mark.parametrize(("option", "argument"), [("labels", "label"), ("given", "given")])
def test_rows_that_carry_their_condition_get_it(option, argument, heading):
    frame = pd.DataFrame({"x": torch.randn(100), "the kind": ["u", "v"] * 50})
    model = dk.fit(frame, dk.processes.VP(steps=8), steps=5, progress=False, **{option: "the kind"})
    rows = pd.DataFrame({"X": [0.5, 0.5], heading: ["u", "v"]})
    told = {argument: ["u", "v"] if option == "labels" else {"the kind": ["u", "v"]}}
    for method in (partial(model.log_prob, steps=2), partial(model.score, 0.1)):
        assert torch.equal(found := method(rows), method(rows[["X"]], **told))
        assert found[0] != found[1]
    with pytest.warns(dk.DivkerWarning, match="unconditional"):
        model.log_prob(rows.rename(columns={heading: "sort"}), steps=2)
