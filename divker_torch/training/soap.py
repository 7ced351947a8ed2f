"""SOAP: Adam, with each weight matrix turned into the eigenvectors of its gradients' covariances.

From Vyas et al., *SOAP: improving and stabilizing Shampoo using Adam*, arXiv:2409.11321. Fine detail makes the loss
badly conditioned, and Adam alone then needs several times the steps.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from divker_torch.devices import on_cpu

_MOMENTUM, _MEMORY, _EPSILON = 0.95, 0.99, 1e-8
_TURN_EVERY = 40  # steps; the eigenvectors move slowly, and finding them costs several steps
_LONGEST_SIDE = 512  # a longer side of a matrix is not turned, as that would cost more than the network


class SOAP(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float = 0.0) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    direction = _direction(weight.grad, self.state[weight])
                    weight.add_(direction.add_(weight, alpha=group["weight_decay"]), alpha=-group["lr"])
        return loss


def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    """Adam's, with its moments kept in the turned coordinates."""
    if not state:
        state |= {"count": 0, "mean": torch.zeros_like(gradient), "square": torch.zeros_like(gradient)}
        sides = [axis for axis in (0, 1) if gradient.ndim == 2 and gradient.shape[axis] <= _LONGEST_SIDE]
        state["axes"] = {axis: torch.eye(gradient.shape[axis]).to(gradient) for axis in sides}
        state["covariances"] = {axis: torch.zeros_like(axes) for axis, axes in state["axes"].items()}
    n = state["count"] = state["count"] + 1
    if n % 2 or n < _TURN_EVERY:  # every other gradient is enough
        for axis, covariance in state["covariances"].items():
            rows = gradient.T if axis else gradient
            covariance.addmm_(rows, rows.T, beta=_MEMORY)
    if n % _TURN_EVERY == 0 or n in (2, 10):  # the first eigenvectors are from few gradients
        _turn(state)
    turned = _times(gradient, state["axes"])
    state["mean"].lerp_(turned, 1 - _MOMENTUM)
    state["square"].lerp_(turned.square(), 1 - _MEMORY)
    ratio = state["mean"] / state["square"].sqrt().add_(_EPSILON)
    unbiased = (1 - _MEMORY**n) ** 0.5 / (1 - _MOMENTUM**n)
    return _times(ratio, {axis: axes.T for axis, axes in state["axes"].items()}).mul_(unbiased)


def _turn(state: dict[str, Any]) -> None:
    """To the latest eigenvectors. The second moments are carried over as if they were uncorrelated."""
    new = {axis: on_cpu(_eigenvectors, covariance)[0] for axis, covariance in state["covariances"].items()}
    change = {axis: state["axes"][axis].T @ axes for axis, axes in new.items()}
    state["mean"] = _times(state["mean"], change)
    state["square"] = _times(state["square"], {axis: matrix.square() for axis, matrix in change.items()})
    state["axes"] = new


def _eigenvectors(covariance: Tensor) -> list[Tensor]:
    scaled = (covariance.double() / covariance.trace()).nan_to_num(0, 0, 0)  # an overflow is reported from the loss
    return [torch.linalg.eigh(scaled)[1].to(covariance.dtype).contiguous()]


def _times(matrix: Tensor, axes: dict[int, Tensor]) -> Tensor:
    matrix = axes[0].T @ matrix if 0 in axes else matrix
    return matrix @ axes[1] if 1 in axes else matrix
