"""Quotes the values that Hydra's grammar would refuse or misread, so that paths and names work as they are typed."""

import os
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

_PATHS = {"data.path", "ckpt_path", "hydra.run.dir", "hydra.sweep.dir"}
_NAMES = {f"data.{key}" for key in ("columns", "categories", "label", "missing", "delimiter", "decimal", "sheet")}
_LEFT_ALONE = re.compile(r"""null|\?\?\?|-?[\d.]+|'.*'|".*"|.*\$\{.*\}.*|(choice|glob)\(.*\)""")


def as_typed(words: list[str]) -> list[str]:
    # Hydra wants a + before a group that has no default; both spellings mean the same here.
    words = [f"+{word}" if word.startswith(("experiment=", "launcher=", "search=")) else word for word in words]
    sweeping = any(word in ("-m", "--multirun", "hydra.mode=MULTIRUN") or word.startswith("+search=") for word in words)
    return [_quoted(word, sweeping) for word in words]


def _quoted(word: str, sweeping: bool) -> str:
    key, _, value = word.partition("=")
    name = key.lstrip("+")
    if not value or name not in _PATHS | _NAMES:
        return word
    whole = not sweeping or value == "," or (name in _PATHS and os.path.exists(os.path.expanduser(value)))
    parts = [value] if whole else _split(value)
    if name in _PATHS:
        return f"{key}={','.join(_text(os.path.expanduser(part)) for part in parts)}"
    return f"{key}={','.join(map(_names, parts))}"


def _names(value: str) -> str:
    if value.startswith("[") and value.endswith("]") and len(value) > 2:
        return f"[{','.join(_text(item.strip()) for item in _split(value[1:-1]))}]"
    return value if value == "[]" else _text(value)


def _text(value: str) -> str:
    value = re.sub(r"\\([ ,=:()\[\]{}])", r"\1", value) if _parses(value) else value  # Hydra's own escapes
    return value if _LEFT_ALONE.fullmatch(value) and _parses(value) else QuotedString(value, Quote.single).with_quotes()


def _parses(value: str) -> bool:
    try:
        OverridesParser.create().parse_override(f"key={value}")
    except HydraException:
        return False
    return True


def _split(value: str) -> list[str]:
    """At the commas outside brackets and outside an item that is quoted whole."""
    parts = [""]
    depth = 0
    for letter in value:
        item = parts[-1].strip()
        quoted = item[:1] in ("'", '"') and (len(item) == 1 or item[-1] != item[0])
        depth = depth if quoted else max(0, depth + (letter in "([{") - (letter in ")]}"))
        if letter == "," and not depth and not quoted:
            parts.append("")
        else:
            parts[-1] += letter
    return parts
