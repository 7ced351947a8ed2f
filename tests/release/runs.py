"""The tiny runs whose checkpoints are kept in `format_*/`. Their data are formulas, so they can be resumed anywhere."""

import numpy as np
import pandas as pd
from running import TINY

_COMMON = [*TINY, "metrics=[]", "objective=loss", "training.lr=0.05", "training.warmup=2"]
_MLP = ["network.width=8", "network.depth=1"]
RUNS = {
    "table": [*_COMMON, *_MLP, "+experiment=table", "data.path=table.csv", "data.label=kind"],
    "images": [*_COMMON, "+experiment=images", "data.path=images.npy", "network.channels=[2,2]"],
    "custom": [
        *(*_COMMON, *_MLP, "data.rows=200", "process=custom", "process.T=1"),
        "process.sde._target_=divker_torch.examples.double_well",
    ],
}
MIXED_TABLE = [*_COMMON, *_MLP, "+experiment=table", "data.path=mixed.csv"]
POSES = [*_COMMON, *_MLP, "+experiment=poses", "data.rows=200"]
LAW_IN_A_DOMAIN = [
    *("+experiment=law", "law.sde._target_=divker_torch.examples.cir", "law.start=[0.002]", "law.T=0.1", *_MLP),
    *("training.paths=64", "training.reuse=4", "training.batch_size=32", "training.lr=0.05", "training.warmup=2"),
]


def write_data(folder):
    k = np.arange(120)
    columns = {"size": 2.0 ** (k * 37 % 120 // 6) + k / 8, "count": k * 7 % 11, "same": 3, "wave": (k * 53 % 97) / 16}
    pd.DataFrame(columns | {"kind": np.where(k % 3, "b", "a")}).to_csv(folder / "table.csv", index=False)
    days = pd.date_range("2024-01-01", periods=120)
    mixed = {"wave": np.where(k % 10, columns["wave"], np.nan), "kind": np.where(k % 3, "b", "a"), "day": days}
    pd.DataFrame(columns | mixed).to_csv(folder / "mixed.csv", index=False)
    np.save(folder / "images.npy", (np.arange(40 * 16).reshape(40, 4, 4) ** 2 % 251).astype(np.uint8))
