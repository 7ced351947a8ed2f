"""Takes in the parts of a model: its process, its sampler and its network."""

import copy
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from divker_torch.diffusion.calling import failed_trial, symmetry_of, try_network, unwrapped
from divker_torch.diffusion.networks.mlp import MLP
from divker_torch.diffusion.networks.unet import UNet
from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.diffusion.processes.custom import Custom
from divker_torch.diffusion.samplers import Midpoint, Sampler
from divker_torch.errors import DivkerError
from divker_torch.formats.origin import ORIGIN, with_origin
from divker_torch.formats.parts import describe, taken
from divker_torch.systems.sde import SDE
from divker_torch.systems.symmetry import Symmetry

Part = TypeVar("Part")

_TRY_A_CLASS = (
    "It must be in float32, and constant columns are not part of x. Try passing a class, which is then built with "
    "shape= and classes=."
)
_TRY_THE_SHAPE = "Try a network for that shape, with the condition as a third argument if there is one."


def own_process(process: ForwardProcess | SDE) -> ForwardProcess:
    """A copy, on the CPU."""
    return _copied("process", Custom(process) if isinstance(process, SDE) else process, ForwardProcess).cpu()  # type: ignore[type-abstract]


def own_sampler(sampler: Sampler) -> Sampler:
    return _copied("sampler", sampler, Sampler)  # type: ignore[type-abstract]


def described_sampler(sampler: Sampler) -> dict[str, Any]:
    """Its steps may have been set since it was made."""
    spec = describe(sampler)
    return spec | {"steps": sampler.steps} if "steps" in spec else spec


def default_sampler(process: ForwardProcess) -> Midpoint:
    """For a fitted process. A stiff SDE needs more steps in reverse too."""
    sampler = Midpoint()
    sampler.steps = process.sampling_steps(sampler.steps)
    return sampler


def _copied(name: str, part: Any, kind: type[Part]) -> Part:
    if not isinstance(part, kind):
        raise DivkerError(
            f"Expected {name} to be a {kind.__name__}, but got {part!r}. Try an object made from one of the classes in "
            f"divker_torch.{'processes' if name == 'process' else 'samplers'}, or from a subclass of your own."
        )
    return copy.deepcopy(part)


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


def found_symmetry(
    network: nn.Module, shape: Sequence[int], process: ForwardProcess, like: Tensor, codes: Tensor | None
) -> Symmetry:
    """The network's, after a trial. One that cannot run without a condition, if there is none, may have any."""
    plain = unwrapped(network)
    codes = None if codes is None else codes[:3]
    if codes is None and type(plain) in (MLP, UNet) and plain.conditioning.label is not None:  # type: ignore[union-attr]
        return Symmetry()
    try:
        try_network(network, shape, like, codes, _TRY_THE_SHAPE)
    except DivkerError as error:
        may_need_one = codes is None and len(inspect.signature(plain.forward).parameters) > 2
        if type(plain) in (MLP, UNet) or not (may_need_one and error.__cause__):
            raise
        return Symmetry.of_invariants(torch.zeros(1, torch.Size(shape).numel() // process.space.views))
    return symmetry_of(network, shape, process, like, codes)


def save_unwrapped(model: nn.Module, state: dict[str, Any], prefix: str, _: Any) -> None:
    """So that the state of a compiled or distributed network fits a plain one."""
    _rename(state, _wrapped_prefix(model, prefix), f"{prefix}network.")


def load_wrapped(model: nn.Module, state: dict[str, Any], prefix: str) -> None:
    _rename(state, f"{prefix}network.", _wrapped_prefix(model, prefix))


def _wrapped_prefix(model: nn.Module, prefix: str) -> str:
    plain = unwrapped(model.get_submodule("network"))
    return next(f"{prefix}{name}." for name, module in model.named_modules() if module is plain)


def _rename(state: dict[str, Any], old: str, new: str) -> None:
    keys = [key for key in state if key.startswith(old)] if old != new else []
    state.update({new + key.removeprefix(old): state.pop(key) for key in keys})
