"""Joins the data's own scores, such as forces, to their rows."""

from dataclasses import replace
from typing import Any

from divker_torch.data.arrays import as_real
from divker_torch.data.dataset import Dataset
from divker_torch.data.images import channels_first
from divker_torch.data.on_demand import OnDemand
from divker_torch.data.reader.names import position
from divker_torch.errors import DivkerError


def score_columns(scores: Any) -> list[str]:
    """The columns that `scores` names; none if it holds values."""
    names = [scores] if isinstance(scores, str) else scores
    return list(names) if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names) else []


def with_scores(dataset: Dataset, scores: Any) -> Dataset:
    """`scores` has the data's shape, or names a table's columns: one for each of the others, in their order."""
    if isinstance(dataset, OnDemand):
        raise DivkerError(
            "Expected data in memory for scores=, but got a Dataset that is read on demand. Try a DiffusionModule of "
            "some rows and their scores, and Trainer.fit with a loader of both."
        )
    if names := score_columns(scores):
        taken = [position(name, dataset.columns, "column of scores") for name in names]
        rest = [k for k in range(len(dataset.columns)) if k not in taken]
        values = dataset.values[:, taken]
        dataset = replace(dataset, values=dataset.values[:, rest], columns=[dataset.columns[k] for k in rest])
    else:
        if hasattr(scores, "columns") and set(map(str, scores.columns)) == set(dataset.columns):
            scores = scores.rename(columns=str)[dataset.columns]
        values = as_real(scores)
        values = channels_first(values) if values.ndim == 4 else values
    if values.shape != dataset.values.shape:
        raise DivkerError(
            f"Expected scores of the data's shape, {tuple(dataset.values.shape)}, but got shape {tuple(values.shape)}. "
            f"Try one for each row and each modelled column{f': {dataset.columns}' if dataset.columns else ''}."
        )
    if dataset.levels or not (values.isfinite().all() and dataset.values.isfinite().all()):
        raise DivkerError(
            "Expected finite numbers in all the data and their scores, but there are gaps, infinities or categories. "
            "Try leaving out those rows or columns; categories can be labels= or given=."
        )
    return replace(dataset, scores=values.double())
