"""Names of columns, sheets and classes."""

import unicodedata
from collections.abc import Collection
from difflib import get_close_matches

from divker_torch.errors import DivkerError

Name = str | int

FORMULA_START = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet runs a cell that starts so


def cell_name(cell: object) -> str:
    """The name of a class or category. 1, 1.0 and "1" are the same."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def unused_name(name: str, taken: Collection[str]) -> str:
    return name if name not in taken else unused_name(f"{name}_", taken)


def clean_names(raw: list[str]) -> list[str]:
    names: dict[str, None] = {}
    for k, written in enumerate(raw):
        name = " ".join(unicodedata.normalize("NFC", written).split()) or f"x{k}"
        name = name[1:] if name.startswith("'") and name[1:].startswith(FORMULA_START) else name
        while name in names:
            name += f"_{k}"
        names[name] = None
    return list(names)


def position(key: Name, names: list[str], what: str) -> int:
    name = clean_names([str(key)])[0]
    if name in names:
        return names.index(name)
    if isinstance(key, int) and 0 <= key < len(names):
        return key
    near = get_close_matches(name, names, 1)
    hint = f"{near[0]!r}, or another" if near else "one"
    raise DivkerError(
        f"Expected a known {what}, but there is no {what} {key!r}. Try {hint} of {', '.join(map(repr, names[:30]))}."
    )
