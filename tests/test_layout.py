"""The package keeps to its floors."""

import ast

import pytest
from running import ROOT

PACKAGE = ROOT / "divker_torch"
FLOORS = [
    *("systems", "examples", "engine", "recursion", "alpha", "estimator", "diagnostics"),
    *("processes", "networks", "samplers", "models", "data", "training", "report", "commands"),
]
LOWEST_FLOOR = {
    "torchsde": "estimator",
    "pandas": "models",
    "sklearn": "models",
    "lightning": "training",
    "omegaconf": "commands",
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (f"{prefix}{name.name}.".split(".")[:2] for name in node.names)


@pytest.mark.parametrize("floor", FLOORS)
def test_imports_point_down(floor):
    paths = [*PACKAGE.glob(f"{floor}/*.py"), *PACKAGE.glob(f"{floor}.py")]
    names = [name for path in paths for name in imported(path)]
    needed = {second if first == "divker_torch" else LOWEST_FLOOR.get(first) for first, second in names}
    assert paths
    assert not needed & set(FLOORS[FLOORS.index(floor) + 1 :])


def test_every_folder_is_a_floor_with_tests_of_its_own():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders <= set(FLOORS)
    assert folders <= {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
