"""Processes, networks and samplers as plain `_target_` configs, and back. No Hydra is needed for the package's own."""

import copy
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from divker_torch import alpha, domains, examples, networks, processes, samplers
from divker_torch.diffusion.calling import failed_trial, try_network
from divker_torch.errors import DivkerError
from divker_torch.origin import ORIGIN, with_origin

OPAQUE = "_opaque_"  # marks a part that holds code or tensors, which a config cannot give
_TRY_A_CLASS = (
    "It must be in float32, and constant columns are not part of x. Try passing a class, which is then built with "
    "shape= and classes=."
)


def _public(*modules: Any) -> dict[str, Callable[..., Any]]:
    return {f"{module.__name__}.{name}": getattr(module, name) for module in modules for name in module.__all__}


# The only things that a file may name. A list, not a prefix: `divker_torch.models.parts.inspect.os` has the prefix.
_OWN = _public(domains, examples, networks, processes, samplers)
_NAMES = {maker: name for name, maker in (_OWN | _public(alpha)).items()}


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
    if isinstance(part, samplers.Sampler) and "steps" in spec:  # it may be set on a trained model
        return spec | {"steps": part.steps}
    return dict(spec)


def _name(maker: Any) -> str:
    return _NAMES.get(maker) or f"{maker.__module__}.{maker.__qualname__}"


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
    if spec["_target_"] in _OWN and not spec.keys() & {"_partial_", "_args_"}:
        target = _OWN[spec["_target_"]]
        arguments = {key: build(value, trust) for key, value in spec.items() if key != "_target_"}
        return with_origin(target(**taken(target, offered) | arguments), spec)
    if not trust:
        raise DivkerError(
            f"Expected one of divker_torch's own parts, but the checkpoint names {spec['_target_']!r}. {cure}; or, if "
            "you trust the file, trust=True (--trust)."
        )
    from hydra.utils import get_object, instantiate

    return with_origin(instantiate(spec, **taken(get_object(spec["_target_"]), offered), _convert_="all"), spec)


def make_network(network: Callable[..., Any], arguments: dict[str, Any], codes: Tensor | None = None) -> nn.Module:
    """A copy of a module, or what a class or function makes from those of the `arguments` that it takes.

    It is tried on a small batch, with these `codes` of a condition, before any path is simulated.
    """
    try:
        if isinstance(network, nn.Module):
            made = copy.deepcopy(network)
        else:
            given = taken(network, arguments)
            made = network(**given)
            if isinstance(network, type) and not hasattr(made, ORIGIN):
                with_origin(made, (network, (), given))
        made.cpu().eval()
    except (TypeError, RuntimeError, IndexError, AttributeError) as error:
        raise failed_trial(error, arguments["shape"], codes, _TRY_A_CLASS) from error
    try_network(made, arguments["shape"], torch.zeros(()), codes, _TRY_A_CLASS)
    if not list(made.parameters()):
        raise DivkerError(
            "Expected a network to train, but it has no parameters. Try keeping its layers in attributes or an "
            "nn.ModuleList."
        )
    return made


def taken(maker: Callable[..., Any], offered: Mapping[str, Any] | None) -> dict[str, Any]:
    return {key: value for key, value in (offered or {}).items() if key in inspect.signature(maker).parameters}
