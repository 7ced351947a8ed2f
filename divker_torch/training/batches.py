"""Reads the batches of a user's own data loader."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from divker_torch.diffusion.rows import one_for_each
from divker_torch.errors import DivkerError, notify
from divker_torch.training.model import DiffusionModel


class Batch(NamedTuple):
    """On the CPU, flat, and in the data's units."""

    rows: Tensor
    codes: Tensor | None  # of the condition
    scores: Tensor | None


def read_batch(batch: Any, model: DiffusionModel, has_scores: bool) -> Batch:
    """The rows alone; or the rows, then any condition, then any scores; or a dict that names the latter two."""
    name = "label" if model.classes else "given" if model.given else None
    wanted = [key for key in (name, "scores" if has_scores else None) if key]
    if isinstance(batch, Mapping):
        rest = [part for key, part in batch.items() if key not in ("label", "given", "scores")]
        parts = [*rest, *(batch[key] for key in wanted if key in batch)] if len(rest) == 1 else []
    else:
        parts = list(batch) if isinstance(batch, list | tuple) else [batch]
    if len(parts) <= len(wanted):
        raise DivkerError(
            f"Expected each batch to hold the rows{''.join(f', then the {key}' for key in wanted)}, but got "
            f"{list(batch) if isinstance(batch, Mapping) else f'{len(parts)} parts'}. Try a tuple in that order, or a "
            "dict of the rows and any of 'label', 'given' and 'scores'."
        )
    if len(batch if isinstance(batch, Mapping) else parts) > 1 + len(wanted):
        notify("Some parts of each batch are not used. To use them, make the module with labels=, given= or scores=.")
    rows = model.schema.to_tensor(parts[0]).detach()
    model.process.coordinates.check(rows)
    if (rows != model.scaling.template.to(rows))[:, ~model.scaling.active].any():
        raise DivkerError(
            "Expected the columns that are constant in the module's own rows to stay so, but one varies in a batch. "
            "Try making the module from more rows, drawn at random."
        )
    codes = model.condition.encode(parts[1], len(rows)) if name else None
    scores = one_for_each(model.schema.to_tensor(parts[len(wanted)]).detach(), rows) if has_scores else None
    return Batch(rows, codes, scores)
