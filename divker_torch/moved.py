"""Keeps the modules in which earlier releases defined public names importable."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = "divker_torch."
_MOVED = {
    "data.table": ["reader.table"],
    "models.bridges": ["laws.bridges"],
    "models.law": ["laws.law"],
    "models.loading": ["loading"],
    "models.scaling": ["schema.scaling"],
    "training.fitting": ["training.fit", "laws.learning"],
}


class _Finder(MetaPathFinder, Loader):
    """It imports nothing until it is asked, since some of these modules need Lightning."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        for new in _MOVED[module.__name__.removeprefix(_PREFIX)]:
            names = vars(import_module(_PREFIX + new))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("_")})


def keep_old_import_paths() -> None:
    sys.meta_path.append(_Finder())
