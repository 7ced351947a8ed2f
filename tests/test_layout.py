"""The package keeps to its rooms, and documents its public names."""

import ast
import inspect
import re
from graphlib import TopologicalSorter

import pytest
import torch
from hydra.utils import get_object
from running import ROOT

import divker_torch as dk

PACKAGE = ROOT / "divker_torch"
# From the bottom up. The loose files stand below all rooms, but for the public names, which stand above them.
ROOMS = ["formats", "systems", "solvers", "compiler", "scores", "diffusion", "data", "training", "laws", "fitting"]
ROOMS += ["commands"]
GROUND = ["errors", "limits", "devices", "atomic", "plots"]
LOWEST_ROOM = {"torchsde": "scores", "pandas": "data", "sklearn": "data", "lightning": "training"}
LOWEST_ROOM |= {"omegaconf": "commands"}


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_of(path): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def imported(statements):
    for node in statements:
        if isinstance(node, ast.Import):
            yield from (name.name for name in node.names)
        elif isinstance(node, ast.ImportFrom):
            members = (f"{node.module}.{name.name}" for name in node.names)
            yield from (name if name in MODULES else node.module for name in members)


def room_of(module):
    first, second, *_ = f"{module}.".split(".")
    return second if first == "divker_torch" else LOWEST_ROOM.get(first)


@pytest.mark.parametrize("room", GROUND + ROOMS)
def test_imports_point_down(room):
    order = GROUND + ROOMS
    trees = [tree for module, tree in MODULES.items() if room_of(module) == room]
    needed = {room_of(name) for tree in trees for name in imported(ast.walk(tree))}
    assert trees
    assert needed - {None, "loading" if room == "commands" else None} <= set(order[: order.index(room) + 1])


def test_no_imports_run_in_a_circle():
    needs = {module: set(imported(tree.body)) & MODULES.keys() for module, tree in MODULES.items()}
    assert len(list(TopologicalSorter(needs).static_order())) == len(MODULES)


def test_every_folder_is_a_room():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ROOMS)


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
