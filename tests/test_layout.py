"""The package keeps to its layers, and to its way of speaking."""

import ast
import inspect
import re

import pytest
import torch
from hydra.utils import get_object
from running import ROOT

import divker_torch as dk

PACKAGE = ROOT / "divker_torch"
LAYERS = [
    *(
        "systems",
        "examples",
        "paths",
        "compiler",
        "schemes",
        "recursion",
        "alpha",
        "accuracy",
        "estimator",
        "diagnostics",
    ),
    *(
        "preconditioning",
        "processes",
        "networks",
        "samplers",
        "diffusion",
        "reader",
        "schema",
        "models",
        "data",
        "training",
        "laws",
    ),
    *("loading", "report", "fitting", "commands"),
]
LOWEST_LAYER = {
    "torchsde": "estimator",
    "pandas": "reader",
    "sklearn": "data",
    "lightning": "training",
    "omegaconf": "commands",
}
ERRORS = ("DivkerError", "SimulationError", "NoDensity")
SENTENCE = r"Expected .*but .*([Tt]ry |\{(\w*TRY\w*|cure|remedy)\})"


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (f"{prefix}{name.name}.".split(".")[:2] for name in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    paths = [*PACKAGE.glob(f"{layer}/*.py"), *PACKAGE.glob(f"{layer}.py")]
    names = [name for path in paths for name in imported(path)]
    needed = {second if first == "divker_torch" else LOWEST_LAYER.get(first) for first, second in names}
    assert paths
    assert not needed & set(LAYERS[LAYERS.index(layer) + 1 :])


def test_every_folder_is_a_layer_with_tests_of_its_own():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders <= set(LAYERS)
    assert folders <= {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}


def nodes(kind):
    trees = ((path, ast.parse(path.read_text())) for path in sorted(PACKAGE.rglob("*.py")))
    return [(path, node) for path, tree in trees for node in ast.walk(tree) if isinstance(node, kind)]


def test_no_private_name_crosses_a_module():
    def is_private(name):
        return name.startswith("_") and not name.endswith("__")

    own = [node for _, node in nodes(ast.ImportFrom) if node.module.startswith("divker_torch")]
    assert [name.name for node in own for name in node.names if is_private(name.name)] == []
    defined = {(path, node.name) for path, node in nodes(ast.FunctionDef)}
    defined |= {(path, node.attr) for path, node in nodes(ast.Attribute) if isinstance(node.ctx, ast.Store)}
    ours = {name for _, name in defined if is_private(name)} - set(dir(torch.nn.Module()))
    used = {(path, node.attr) for path, node in nodes(ast.Attribute) if ast.unparse(node.value) != "self"}
    assert [(path.name, name) for path, name in used - defined if name in ours] == []


def test_every_error_says_what_was_expected_and_what_to_try():
    calls = [(path, node) for path, node in nodes(ast.Call) if ast.unparse(node.func) in ERRORS and node.args]
    written = [(path.name, ast.unparse(node.args[0])) for path, node in calls]
    # A message that starts with a field passes another one on.
    sentences = [(name, text) for name, text in written if re.match(r"f?['\"](?!In \{)\w", text)]
    assert len(sentences) > 150
    assert [(name, text) for name, text in sentences if not re.search(SENTENCE, text, re.DOTALL)] == []


REFERENCE = re.findall(r"::: (\S+)(?:\n.*members: \[(.*)\])?", (ROOT / "docs" / "reference.md").read_text())


def test_the_reference_has_every_public_name():
    public = {f"divker_torch.{name}": getattr(dk, name) for name in dk.__all__}
    modules = {name: thing for name, thing in public.items() if inspect.ismodule(thing)}
    names = public.keys() - modules.keys() | {f"{name}.{own}" for name in modules for own in modules[name].__all__}
    assert names - dict(REFERENCE).keys() == set()


def test_every_public_docstring_names_its_arguments():
    things = [get_object(name) for name, _ in REFERENCE]
    things += [getattr(get_object(name), own) for name, methods in REFERENCE for own in re.findall(r"\w+", methods)]
    missing = [
        (thing.__qualname__, name)
        for thing in things
        if not (isinstance(thing, type) and (issubclass(thing, Exception) or thing.__name__ == "Law"))
        for name in inspect.signature(thing).parameters
        if name not in ("self", "args", "kwargs") and not re.search(rf"\b{name}", thing.__doc__ or "")
    ]
    assert missing == []
