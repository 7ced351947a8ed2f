"""Names of columns, sheets and classes."""

import unicodedata
from collections.abc import Collection, Sequence
from difflib import get_close_matches

from divker_torch.errors import DivkerError

Name = str | int

FORMULA_START = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet runs a cell that starts so


def as_list(value: Sequence[Name] | Name | None) -> list[Name]:
    return [] if value is None else [value] if isinstance(value, str | int | float) else list(value)


def unguarded(text: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running it."""
    return text[1:] if text.startswith("'") and text[1:].startswith(FORMULA_START) else text


def cell_name(cell: object) -> str:
    """The name of a class or category. 1, 1.0 and "1" are the same."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def unused_name(name: str, taken: Collection[str]) -> str:
    return name if name not in taken else unused_name(f"{name}_", taken)


def clean_names(raw: list[str]) -> list[str]:
    names: dict[str, None] = {}
    for k, written in enumerate(raw):
        name = unguarded(" ".join(unicodedata.normalize("NFC", written).split())) or f"x{k}"
        while name in names:
            name += f"_{k}"
        names[name] = None
    return list(names)


def respelled(names: list[str], known: Collection[str]) -> list[str]:
    """With a known name in place of one that differs from it only in letter case, blanks or underscores."""

    def folded(name: str) -> str:
        return name.casefold().replace("_", "").replace(" ", "")

    absent = {folded(name): name for name in known if name not in names}
    return [name if name in known else absent.pop(folded(name), name) for name in names]


def position(key: Name, names: list[str], what: str) -> int:
    (name,) = respelled(clean_names([str(key)]), names)
    if name in names:
        return names.index(name)
    if isinstance(key, int) and 0 <= key < len(names):
        return key
    near = get_close_matches(name, names, 1)
    hint = f"{near[0]!r}, or another" if near else "one"
    raise DivkerError(
        f"Expected a known {what}, but there is no {what} {key!r}. Try {hint} of {', '.join(map(repr, names[:30]))}."
    )
