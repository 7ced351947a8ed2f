"""Makes a score network, and calls it on flat states."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from divker_torch.errors import DivkerError, one_line
from divker_torch.models.parts import taken
from divker_torch.origin import ORIGIN, with_origin

_TRIAL_ROWS = 3


def run_network(network: nn.Module, shape: Sequence[int], t: Tensor, x: Tensor, codes: Tensor | None) -> Tensor:
    """The network on flat states, which it gets in the given `shape`. `codes` are those of a condition."""
    shaped = x if len(shape) == 1 else x.reshape(len(x), *shape)
    output: Tensor = network(t, shaped) if codes is None else network(t, shaped, codes)
    if output.shape != shaped.shape:
        raise DivkerError(
            f"Expected the network to return the shape of x, {tuple(shaped.shape)}, but got {tuple(output.shape)}. "
            "Try a last layer with one output for each input."
        )
    return output.reshape(x.shape).to(x.dtype)


def make_network(network: Callable[..., Any], arguments: dict[str, Any], codes: Tensor | None = None) -> nn.Module:
    """A copy of a module, or what a class or function makes from those of the `arguments` that it takes.

    It is tried on a small batch, with these `codes` of a condition, before any path is simulated.
    """
    shape = arguments["shape"]
    try:
        if isinstance(network, nn.Module):
            made = copy.deepcopy(network)
        else:
            given = taken(network, arguments)
            made = network(**given)
            if isinstance(network, type) and not hasattr(made, ORIGIN):
                with_origin(made, (network, (), given))
        x = torch.zeros(_TRIAL_ROWS, torch.Size(shape).numel())
        with torch.no_grad():
            run_network(made.cpu().eval(), shape, torch.ones(_TRIAL_ROWS), x, codes)
    except (TypeError, RuntimeError, IndexError, AttributeError) as error:
        call = "(t, x)" if codes is None else f"(t, x, label), with labels such as {codes.tolist()}"
        if codes is not None and codes.ndim == 2:
            call = f"(t, x, given), with given of shape (B, {codes.shape[1]})"
        raise DivkerError(
            f"Expected a float32 nn.Module that takes {call}, for t of shape (B,) and x of shape "
            f"(B, {', '.join(map(str, shape))}), but the network failed on a trial batch ({one_line(error):.200}). "
            "Constant columns are not part of x. Try passing a class, which is then built with shape= and classes=."
        ) from error
    if not list(made.parameters()):
        raise DivkerError(
            "Expected a network to train, but it has no parameters. Try keeping its layers in attributes or an "
            "nn.ModuleList."
        )
    return made
