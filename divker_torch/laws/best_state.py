"""Keeps the best state of a network, so that a training that goes astray can return to it."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

# Held-out losses are noisy, and a later state is usually the better one. So it stands unless it is worse by this many
# standard errors.
_CLEARLY_WORSE = 3.0


class BestState(nn.Module):
    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = copy.deepcopy(network).requires_grad_(False)

    @torch.no_grad()
    def restores(self, network: nn.Module, losses: Callable[[nn.Module], Tensor]) -> bool:
        """Whether `network` was clearly worse than the best state, and has been put back to it.

        `losses` gives a network's losses on independent held-out examples, the same ones every time.
        """
        now = losses(network)
        best = losses(self.network.eval())
        change = now - best
        if change.mean() < 0:
            self.network.load_state_dict(network.state_dict())
        # A few huge losses make a huge standard error too, so a doubled loss counts in any case.
        if change.mean() <= (_CLEARLY_WORSE * change.std() / len(change) ** 0.5).minimum(best.mean()):
            return False
        network.load_state_dict(self.network.state_dict())
        return True
