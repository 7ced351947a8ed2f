"""Processes, networks and samplers as plain `_target_` configs, and back. No Hydra is needed for the package's own."""

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from divker_torch.errors import DivkerError
from divker_torch.formats.origin import ORIGIN, with_origin

OPAQUE = "_opaque_"  # marks a part that holds code or tensors, which a config cannot give
# A file may name only what these export. A prefix would not do: `divker_torch.formats.parts.inspect.os` has one.
_BUILT = "domains", "examples", "networks", "processes", "samplers"


@cache
def _public(*modules: str) -> dict[str, Callable[..., Any]]:
    """What they export, by the names that files hold."""
    found = (import_module(f"divker_torch.{name}") for name in modules)
    return {f"{module.__name__}.{name}": getattr(module, name) for module in found for name in module.__all__}


def describe(part: Any) -> dict[str, Any]:
    """The config from which `build` makes a fresh part like this one."""
    spec = getattr(part, ORIGIN, None) or {"_target_": _name(type(part)), OPAQUE: True}
    if not isinstance(spec, dict):
        maker, args, kwargs = spec
        call = inspect.signature(maker).bind(*args, **kwargs)
        call.apply_defaults()
        spec = {"_target_": _name(maker)}
        try:
            for key, value in call.arguments.items():
                gathers = call.signature.parameters[key].kind is inspect.Parameter.VAR_KEYWORD
                spec |= {name: _plain(item) for name, item in (value if gathers else {key: value}).items()}
        except TypeError:
            spec[OPAQUE] = True
        if "<" in spec["_target_"]:  # defined inside a function, so it cannot be imported
            spec[OPAQUE] = True
    return dict(spec)


def _name(maker: Any) -> str:
    names = (name for name, known in _public(*_BUILT, "alpha").items() if known is maker)
    return next(names, f"{maker.__module__}.{maker.__qualname__}")


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if OPAQUE in (spec := describe(value)):
        raise TypeError
    return spec


def build(spec: Any, trust: bool, offered: Mapping[str, Any] | None = None) -> Any:
    """The object that a `_target_` config describes. Of `offered`, it gets the arguments that it takes."""
    if isinstance(spec, list):
        return [build(item, trust) for item in spec]
    if not isinstance(spec, dict):
        return spec
    if "_target_" not in spec:
        return {key: build(value, trust) for key, value in spec.items()}
    cure = "Try passing your own object to load as process=, network=, sampler= or, for a law, sde="
    if OPAQUE in spec:
        raise DivkerError(
            f"Expected a part that a file can describe, but the checkpoint's {spec['_target_']} holds code of your "
            f"own. {cure}."
        )
    if spec["_target_"] in _public(*_BUILT) and not spec.keys() & {"_partial_", "_args_"}:
        target = _public(*_BUILT)[spec["_target_"]]
        arguments = {key: build(value, trust) for key, value in spec.items() if key != "_target_"}
        return with_origin(target(**taken(target, offered) | arguments), spec)
    if not trust:
        raise DivkerError(
            f"Expected one of divker_torch's own parts, but the checkpoint names {spec['_target_']!r}. {cure}; or, if "
            "you trust the file, trust=True (--trust)."
        )
    from hydra.utils import get_object, instantiate

    return with_origin(instantiate(spec, **taken(get_object(spec["_target_"]), offered), _convert_="all"), spec)


def taken(maker: Callable[..., Any], offered: Mapping[str, Any] | None) -> dict[str, Any]:
    return {key: value for key, value in (offered or {}).items() if key in inspect.signature(maker).parameters}
