"""The map between the data's units and the process's."""

import pytest
import torch
from scipy import stats
from truth import gen, normal

from divker_torch.data.schema.scaling import Scaling


@pytest.mark.parametrize(
    ("mode", "log_spread"), [("none", None), ("standard", None), ("table", None), ("image", None), ("table", 0.2)]
)
def test_scaling_is_undone_exactly_and_knows_its_slope(mode, log_spread):
    z = normal(2000, 3, dtype=torch.float64)
    x = torch.stack([1e9 + z[:, 0], 1e-8 * (2 * z[:, 1]).exp(), 50 + z[:, 2]], 1)
    if mode == "image":
        x = z.exp()
    scaling = Scaling()
    scaling.fit(x, mode, log_spread)
    assert ((scaling.decode(scaling.encode(x)) - x).abs() < 1e-4 * x.std(0)).all()
    jacobian = torch.autograd.functional.jacobian(lambda row: scaling.encode(row[None])[0], x[0])
    torch.testing.assert_close(scaling.log_slope(x[:1])[0], jacobian.logdet())


def test_a_tables_skew_is_removed_and_its_integers_signs_and_constants_are_kept():
    z = normal(3000, 3, dtype=torch.float64)
    x = torch.stack(
        [z[:, 0].exp(), (3 * z[:, 1]).round(), torch.full((3000,), 0.1, dtype=z.dtype), (z[:, 2] > 0).double()], 1
    )
    scaling = Scaling()
    scaling.fit(x, "table")
    assert stats.kstest(scaling.encode(x)[:, 0], "norm").statistic < 0.03
    torch.testing.assert_close(scaling.decode(scaling.encode(scaling.dequantise(x, gen()))), x)
    drawn = scaling.decode(5 * normal(1000, 3))
    assert (drawn[:, 0] > 0).all()
    assert (drawn[:, 1] == drawn[:, 1].round()).all()
    assert drawn[:, 2].unique().tolist() == [0.1]
    assert drawn[:, 3].unique().tolist() == [0, 1]
