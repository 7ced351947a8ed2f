"""A call of the estimator that is settled once, so that each new minibatch costs its steps and nothing more."""

from collections import deque
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from divker_torch.compiler.layout import with_layout
from divker_torch.compiler.walking import Walk
from divker_torch.errors import SimulationError, notify
from divker_torch.scores import loop
from divker_torch.scores.planning import Plan
from divker_torch.systems.calculus import all_finite


class Prepared:
    """The plan's own rows take the steps once, with every check. Later rows should be like them."""

    def __init__(self, plan: Plan) -> None:
        _, chunk = next(plan.chunks())
        advance = chunk.fast or with_layout(chunk.step, 3)
        shared = []

        def noting(timing: Tensor, row: Tensor, spread: Tensor, *rows: Tensor) -> tuple[Tensor, ...]:
            shared.append((timing, row, spread))
            return advance(timing, row, spread, *rows)

        deque(loop.solve(replace(chunk, fast=noting)), maxlen=0)
        if plan.net is None:
            notify(
                "Noising a batch takes a call of the coefficients for each step, and so is slow, as one of them or α "
                "reads a tensor's value in Python. For speed write t.exp() and torch.where, not math.exp(t) and `if`."
            )
        self.plan = plan
        self.stops = np.array(chunk.stops)
        self.walk = Walk(plan.step if plan.net is None or plan.net.failed else plan.net.fast, shared)

    def __call__(
        self, x0: Tensor, nu0: Tensor | None, outputs: np.ndarray, seed: int, antithetic: bool
    ) -> tuple[Tensor, Tensor]:
        """`(x, ν)` of the path from row b at the output time that `outputs[b, k]` numbers, as k blocks of B rows.

        With `antithetic`, as many blocks follow from the paths with the opposite noise.
        """
        plan, copies = self.plan, 2 if antithetic or len(x0) == 1 else 1  # a fast step needs two rows
        order = np.argsort(-outputs.max(1), kind="stable")
        rows = torch.from_numpy(order.repeat(copies)).to(x0.device)
        x = x0[rows]
        noise = replace(plan.noise(x, seed, antithetic), adjacent=True)
        start = plan.started(x, torch.zeros_like(x) if nu0 is None else nu0[rows], noise)
        found = self.walk(start, noise, self.stops[outputs[order.repeat(copies)]])
        back = torch.from_numpy(order.argsort() * copies + np.arange(1 + antithetic)[:, None]).to(x0.device)
        x, nu = (part[back].transpose(1, 2).flatten(0, 2) for part in found)
        if not all_finite(x, nu):
            raise SimulationError(
                "Expected finite paths and score samples, but some from this batch blew up. Try measuring the model on "
                "rows that reach as far out as any batch does, so that its steps suit them."
            )
        return plan.step.system.space.inside_with_score(x, nu)
