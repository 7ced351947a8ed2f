import pytest
import torch

import divker_torch as dk
from divker_torch.data.coercion import as_dataset


class Counting(torch.utils.data.Dataset):
    def __init__(self, rows, item=lambda k: (torch.tensor([k, k % 7.5], dtype=torch.float64), k % 3)):
        self.rows, self.item, self.reads = rows, item, 0

    def __len__(self):
        return self.rows

    def __getitem__(self, k):
        self.reads += 1
        return self.item(k)


@pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
def test_a_trillion_rows_are_read_only_as_they_are_needed():
    data = Counting(10**12)
    model = dk.fit(data, dk.processes.VP(steps=16), alpha=1.0, steps=8, paths=32, reuse=4, progress=False)
    assert model.classes == ["0", "1", "2"]
    # In each of two rounds, more rows start than the 16 that finish. The last rows give the loss by noise level.
    assert data.reads == 1 + 8192 + 2 * 128 + 256


def test_training_reaches_every_row_but_the_held_out_ones():
    train, heldout = as_dataset(Counting(200)).split(0.1)
    rows, labels = train.take(torch.arange(train.size))
    assert sorted([*rows[:, 0].tolist(), *heldout.rows[:, 0].tolist()]) == list(range(200))
    assert torch.equal(labels, rows[:, 0].long() % 3)
    assert as_dataset(Counting(200), labels=False).classes == []


@pytest.mark.parametrize(
    ("item", "message"),
    [
        (lambda k: torch.tensor([1 / (k - 9) if k != 9 else torch.nan]), "row 9"),
        (lambda k: torch.ones(2 + (k == 9)), "one shape"),
        (lambda k: {"x": k}, "dict"),
    ],
)
def test_a_bad_item_is_named(item, message):
    with pytest.raises(dk.DivkerError, match=message):
        as_dataset(Counting(50, item))
