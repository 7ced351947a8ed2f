"""Checks values and labels that come from Python rather than from a file."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from divker_torch.data.images import channels_first
from divker_torch.data.reader.names import cell_name
from divker_torch.errors import DivkerError
from divker_torch.limits import MAX_DATA_VALUES, check_limit


def as_values(data: Any, numbers: Tensor | None = None, gaps: bool = False) -> Tensor:
    """Finite floats on the CPU, `(rows, *shape)`, with any colours first. With `gaps`, a table may hold NaN.

    `numbers` are the rows' own numbers, for messages.
    """
    size = math.prod(getattr(data, "shape", ()))
    check_limit(
        "the number of values in the data", size, MAX_DATA_VALUES, "a map-style Dataset, which is read in parts"
    )
    values = as_real(data)
    values = channels_first(values) if values.ndim == 4 else values
    if not 2 <= values.ndim <= 4 or not values.shape[1:].numel():
        raise DivkerError(
            f"Expected data of shape (rows, columns) or (rows, C, H, W), but got shape {tuple(values.shape)}. Try "
            "data[:, None] for one column, or data.flatten(1) for states with more axes."
        )
    if values.dtype not in (torch.float32, torch.float64):
        values = values.double() if values.ndim == 2 and not values.is_floating_point() else values.float()
    is_bad = values.isinf() if values.ndim == 2 and (gaps or np.ma.is_masked(data)) else ~values.isfinite()
    if len(bad := is_bad.flatten(1).any(1).nonzero()[:, 0]):
        raise DivkerError(
            f"Expected finite data, but got NaN or infinity in {len(bad)} rows, such as row "
            f"{int(bad[0] if numbers is None else numbers[bad[0]])}. Try removing those rows, filling them in, "
            "or for a table gaps='keep'."
        )
    return values


def as_real(data: Any) -> Tensor:
    kind = type(data).__name__
    data = data.toarray() if hasattr(data, "toarray") else data  # SciPy's sparse matrices
    data = data.astype(np.result_type(data, np.float32)).filled(np.nan) if np.ma.is_masked(data) else data
    if not isinstance(data, Tensor):
        try:
            array = np.asarray(data)
        except (ValueError, RuntimeError):
            raise DivkerError(
                f"Expected rows of one shape, but got a {kind} of rows that differ in shape. Try padding them."
            ) from None
        if array.dtype.kind not in "biuf":
            raise DivkerError(
                "Expected real numbers in a tensor, an array, a DataFrame, a file or a map-style Dataset, but got a "
                f"{kind} of dtype {array.dtype}. Try astype(float), or a DataFrame for text."
            )
        data = torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    if data.is_complex():
        raise DivkerError(f"Expected real numbers, but got dtype {data.dtype}. Try torch.view_as_real.")
    return data.detach().cpu().to_dense()


def as_names(labels: Any, rows: int) -> list[str]:
    """The name of each row's class."""
    names = labels.tolist() if hasattr(labels, "tolist") else labels
    if not isinstance(names, list | tuple | range):
        raise DivkerError(
            f"Expected a class for each row, but got labels={labels!r}. Try a list, an array or a tensor."
        )
    if len(names) != rows:
        raise DivkerError(f"Expected {rows} labels, but got {len(names)}. Try one for each row, or given= for columns.")
    names = [name.tolist() if hasattr(name, "tolist") else name for name in names]
    for row, name in enumerate(names):
        if not isinstance(name, int | float | str) or name != name:
            raise DivkerError(
                f"Expected one number or name as a label, but label {row} is {name!r}. Try leaving out rows with no "
                "class, and turning one-hot labels into numbers with argmax(1)."
            )
    return [cell_name(name) for name in names]


def default_scaling(values: Tensor) -> str:
    return {2: "table", 3: "series"}.get(values.ndim, "image")
