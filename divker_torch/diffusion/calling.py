"""Calls a score network on flat states, and finds out what it takes and what symmetry it has."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.parallel import DataParallel, DistributedDataParallel

from divker_torch.diffusion.networks.mlp import MLP
from divker_torch.diffusion.networks.unet import UNet
from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.errors import DivkerError, one_line
from divker_torch.solvers.randomness import normal_like, seeded
from divker_torch.systems.kernels import full_precision
from divker_torch.systems.symmetry import Symmetry

Network = Callable[..., Tensor]

_TRIAL_ROWS = 3
_TRIAL_TIMES = 0.2, 0.5, 0.9
_SHAKE = 0.5  # of the weights, relative to their usual first size


def network_shape(shape: Sequence[int], process: ForwardProcess) -> list[int]:
    """For rows of that shape. A network sees several views of an angle or a rotation, and its outputs are added."""
    first, *rest = process.coordinates.shape(shape)
    return [process.space.views * first, *rest]


def run_network(network: Network, shape: Sequence[int], t: Tensor, x: Tensor, codes: Tensor | None) -> Tensor:
    """The network on flat states, which it gets in the given `shape`. `codes` are those of a condition."""
    shaped = x if len(shape) == 1 else x.reshape(len(x), *shape)
    output = network(t, shaped) if codes is None else network(t, shaped, codes)
    if output.shape != shaped.shape:
        raise DivkerError(
            f"Expected the network to return the shape of x, {tuple(shaped.shape)}, but got {tuple(output.shape)}. "
            "Try a last layer with one output for each input."
        )
    return output.reshape(x.shape).to(x.dtype)


def correction(
    network: Network,
    shape: Sequence[int],
    process: ForwardProcess,
    progress: Tensor,
    seen: Tensor,
    codes: Tensor | None,
) -> Tensor:
    """The network's correction to the first guess, from a preconditioner's input. That ends with any weights."""
    space = process.space
    size = torch.Size(shape).numel()
    if seen.shape[1] == size:
        output = run_network(network, shape, progress, seen, codes)
    else:
        output = run_network(network, shape, progress, seen[:, :size], codes) * seen[:, size:]
    return output.unflatten(1, (space.views, -1)).sum(1) if space.views > 1 else output


def unwrapped(network: nn.Module) -> nn.Module:
    """Without the wrappers of `torch.compile` and of DDP."""
    inner = network.module if isinstance(network, DataParallel | DistributedDataParallel) else None
    inner = getattr(network, "_orig_mod", inner)
    return network if inner is None else unwrapped(inner)


@contextmanager
def evaluating(network: nn.Module) -> Iterator[nn.Module]:
    """The plain network in eval mode. A compiled one takes no `torch.func`, and DDP would wait for the other ranks."""
    with ExitStack() as stack:
        for module in network.modules():
            stack.callback(setattr, module, "training", module.training)
        if "torch._dynamo" in sys.modules:  # or else nothing is compiled, and importing it takes a second
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield unwrapped(network).eval()


@contextmanager
def only_the_network_cast(network: Network, device: torch.device) -> Iterator[Network]:
    """Under autocast, paths and preconditioning keep their precision. The network that is yielded does not."""
    kind = device.type
    cast = partial(torch.autocast, kind, torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind))

    def call(*arguments: Tensor) -> Tensor:
        with cast():
            return network(*arguments)

    with torch.autocast(kind, enabled=False):
        yield call


def try_network(network: nn.Module, shape: Sequence[int], like: Tensor, codes: Tensor | None, remedy: str) -> None:
    """On a small batch, with these three `codes` of a condition."""
    try:
        with torch.no_grad(), evaluating(network) as plain:
            x = like.new_zeros(_TRIAL_ROWS, torch.Size(shape).numel())
            run_network(plain, shape, like.new_ones(_TRIAL_ROWS), x, codes)
    except (TypeError, RuntimeError, IndexError, AttributeError) as error:
        raise failed_trial(error, shape, codes, remedy) from error


def failed_trial(error: Exception, shape: Sequence[int], codes: Tensor | None, remedy: str) -> DivkerError:
    call = "(t, x)"
    if codes is not None and codes.ndim == 1:
        call = f"(t, x, label), with labels such as {codes.tolist()}"
    elif codes is not None:
        call = f"(t, x, given), with given of shape (B, {', '.join(map(str, codes.shape[1:]))})"
    return DivkerError(
        f"Expected an nn.Module that takes {call}, for t of shape (B,) and x of shape "
        f"(B, {', '.join(map(str, shape))}), but the network failed on a trial batch ({one_line(error):.200}). {remedy}"
    )


@torch.no_grad()
def symmetry_of(
    network: nn.Module, shape: Sequence[int], process: ForwardProcess, like: Tensor, codes: Tensor | None
) -> Symmetry:
    """Whatever its weights, a network's output at x = 0 is left as it is by any linear symmetry that it has."""
    if type(unwrapped(network)) in (MLP, UNet):
        return Symmetry()
    generator = seeded(0)
    x = like.new_zeros(_TRIAL_ROWS, torch.Size(shape).numel())
    blank = None if codes is None else torch.zeros_like(codes)  # a condition may turn with the states

    def shaken(weight: Tensor) -> Tensor:
        """A last layer often starts at 0, and so would pass for symmetric."""
        inputs = weight.shape[1:].numel()
        return weight + _SHAKE / inputs**0.5 * normal_like(weight, generator)

    outputs = []
    with evaluating(network) as plain, full_precision(like.device):
        for t in _TRIAL_TIMES:
            weights = {name: shaken(weight) for name, weight in plain.named_parameters()}
            call = partial(_with_weights, plain, weights)
            outputs.append(run_network(call, shape, like.new_full((_TRIAL_ROWS,), t), x, blank)[0])
    return Symmetry.of_invariants(torch.stack(outputs).unflatten(1, (process.space.views, -1)).sum(1).cpu())


def _with_weights(network: nn.Module, weights: dict[str, Tensor], *arguments: Tensor) -> Tensor:
    output: Tensor = torch.func.functional_call(network, weights, arguments)
    return output
