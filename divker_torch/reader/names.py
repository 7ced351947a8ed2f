"""Names of columns and sheets."""

import unicodedata
from difflib import get_close_matches

from divker_torch.data.writing import FORMULA_START
from divker_torch.errors import DivkerError

Name = str | int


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
    hint = f"Did you mean {near[0]!r}? " if near else ""
    raise DivkerError(f"there is no {what} {key!r}. {hint}The {what}s are {', '.join(map(repr, names[:30]))}")
