"""Checks values and labels that come from Python rather than from a file."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from divker_torch.errors import DivkerError
from divker_torch.models.diffusion import class_name


def as_values(data: Any, numbers: Tensor | None = None) -> Tensor:
    """Finite floats on the CPU, `(rows, *shape)`. `numbers` are the rows' own numbers, for messages."""
    values = as_real(data)
    if not 2 <= values.ndim <= 4 or not values.shape[1:].numel():
        raise DivkerError(
            f"The data have shape {tuple(values.shape)}, but (rows, columns) or (rows, C, H, W) is expected. "
            "Use data[:, None] for one column, or data.flatten(1) for states with more axes."
        )
    if values.dtype not in (torch.float32, torch.float64):
        values = values.double() if values.ndim == 2 and not values.is_floating_point() else values.float()
    if len(bad := (~values.isfinite()).flatten(1).any(1).nonzero()[:, 0]):
        raise DivkerError(
            f"The data hold NaN or infinity in {len(bad)} rows, such as row "
            f"{int(bad[0] if numbers is None else numbers[bad[0]])}. Remove those rows, or fill them in."
        )
    return values


def as_real(data: Any) -> Tensor:
    came = type(data).__name__
    if not isinstance(data, Tensor):
        try:
            array = np.asarray(data)
        except (ValueError, RuntimeError):
            raise DivkerError(f"The data are a {came} of rows that differ in shape. Give every row the same.") from None
        if array.dtype.kind not in "biuf":
            raise DivkerError(
                f"The data are a {came} of dtype {array.dtype}, but real numbers are expected, in a tensor, an array, "
                "a DataFrame, a file or a map-style Dataset. Convert them with astype(float); text needs a DataFrame."
            )
        data = torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    if data.is_complex():
        raise DivkerError(f"The data have dtype {data.dtype}, but real numbers are expected. Use torch.view_as_real.")
    return data.detach().cpu().to_dense()


def as_names(labels: Any, rows: int) -> list[str]:
    """The name of each row's class."""
    names = labels.tolist() if hasattr(labels, "tolist") else labels
    if not isinstance(names, list | tuple | range):
        raise DivkerError(f"labels={labels!r} came, but these data need a class for each row: a list, array or tensor.")
    if len(names) != rows:
        raise DivkerError(f"{len(names)} labels came for {rows} rows of data. Give one label for each row.")
    names = [name.tolist() if hasattr(name, "tolist") else name for name in names]
    for row, name in enumerate(names):
        if not isinstance(name, int | float | str) or name != name:
            raise DivkerError(
                f"Label {row} is {name!r}, but one number or name is expected. Leave out rows with no class, and turn "
                "one-hot labels into numbers with argmax(1)."
            )
    return [class_name(name) for name in names]


def default_scaling(values: Tensor) -> str:
    return "table" if values.ndim == 2 else "image"
