"""Makes the network that a training starts from, and tries it before any path is simulated."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from divker_torch.errors import DivkerError
from divker_torch.models.diffusion import run_network
from divker_torch.models.parts import taken
from divker_torch.origin import ORIGIN, with_origin


def make_network(network: Callable[..., Any], arguments: dict[str, Any]) -> nn.Module:
    """A copy of a module, or what a class or function makes from those of `shape` and `classes` that it takes."""
    shape, classes = arguments["shape"], arguments["classes"]
    try:
        if isinstance(network, nn.Module):
            made = copy.deepcopy(network)
        else:
            given = taken(network, arguments)
            made = network(**given)
            if isinstance(network, type) and not hasattr(made, ORIGIN):
                with_origin(made, (network, (), given))
        x = torch.zeros(3, torch.Size(shape).numel())
        with torch.no_grad():
            run_network(made.cpu().eval(), shape, torch.ones(3), x, torch.tensor([0, 1, classes]) if classes else None)
    except (TypeError, RuntimeError, IndexError, AttributeError) as error:
        call = f"(t, x, label), with labels from 0 to {classes}" if classes else "(t, x)"
        raise DivkerError(
            f"The network failed on a trial batch ({' '.join(str(error).split())[:200]}). It must be a float32 "
            f"nn.Module that takes {call}, for t of shape (B,) and x of shape (B, {', '.join(map(str, shape))}); "
            "constant columns are not part of x. Pass a class, and it is built with shape= and classes=."
        ) from error
    if not list(made.parameters()):
        raise DivkerError("The network has no parameters to train. Keep its layers in attributes or an nn.ModuleList.")
    return made
