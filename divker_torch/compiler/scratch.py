"""Places a step's stored values in its scratch memory, so that a block of paths stays in the nearest cache."""

import numpy as np

from divker_torch.compiler.lowering import Lowering, Operand, Value


def scratch_places(lowering: Lowering) -> tuple[np.ndarray, int]:
    """The place of each slot, and the number of places. A value takes the room of others that no later loop reads."""
    last_read = np.full(sum(value.size for value in lowering.values), -1)
    for n, loop in enumerate(lowering.loops):
        for value in loop:
            for operand in value.operands:
                if isinstance(operand, Operand) and not operand.shared:
                    last_read[operand.places] = n
    last_read[0] = len(lowering.loops)  # the zero
    for output in lowering.outputs:
        last_read[output.places] = len(lowering.loops)

    places = np.zeros_like(last_read)
    busy: list[tuple[int, int, int]] = []  # from where to where, and until which loop
    size = 0
    for n, loop in enumerate([[lowering.values[0], *lowering.inputs], *lowering.loops], -1):
        busy = [room for room in busy if room[2] >= n]
        for value in (value for value in loop if value.stored):
            start = _first_gap(busy, value)
            slots = slice(value.first, value.first + value.size)
            places[slots] = np.arange(start, start + value.size)
            busy.append((start, start + value.size, int(last_read[slots].max(initial=n))))
            size = max(size, start + value.size)
    return places, size


def _first_gap(busy: list[tuple[int, int, int]], value: Value) -> int:
    start = 0
    for begin, end, _ in sorted(busy):
        if begin - start >= value.size:
            break
        start = end
    return start
