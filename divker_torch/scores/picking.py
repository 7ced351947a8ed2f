"""Keeps a few of the paths at each time, as training does, and takes no path further than it is needed."""

from collections.abc import Callable, Iterable, Iterator
from itertools import repeat

import torch
from torch import Tensor

Run = Callable[[int], Iterable[tuple[Tensor, Tensor]]]  # (x, ν) of some paths, at the first that many times


def picked(chunks: Iterable[tuple[Tensor, Run]], rows: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """`(x, ν)`, each `(times, R, M)`, of the paths that `rows` numbers. A chunk gives its own paths' numbers.

    Rows beyond the paths' last time are of that time again.
    """
    rows, results = rows.cpu(), [like.new_empty(*rows.shape, like.shape[1]) for _ in range(2)]
    for numbers, run in chunks:
        in_chunk = torch.full((int(max(rows.max(), numbers.max())) + 1,), -1)
        place = in_chunk.index_put((numbers,), torch.arange(len(numbers)))[rows]
        where = (place >= 0).nonzero(as_tuple=True)
        if wanted := place[where].to(like.device).split(where[0].bincount().tolist()) if len(where[0]) else ():
            found = [(x[kept], nu[kept]) for kept, (x, nu) in zip(wanted, _held(run(len(wanted))), strict=False)]
            for result, parts in zip(results, zip(*found, strict=True), strict=True):
                result[where] = torch.cat(parts)
    return results[0], results[1]


def _held(pairs: Iterable[tuple[Tensor, Tensor]]) -> Iterator[tuple[Tensor, Tensor]]:
    for pair in pairs:
        yield pair
    yield from repeat(pair)
