"""Modules whose buffers get their shapes from a fit."""

from typing import Any

import torch
from torch import Tensor

from divker_torch.devices import PartlyOnCpu
from divker_torch.formats.migrations import upgrade_buffers


class FittedModule(PartlyOnCpu):
    """Its buffers take the shapes and dtypes that `load_state_dict` brings."""

    on_cpu: tuple[str, ...] = ()  # the buffers that `.to()` leaves alone

    def stays(self, name: str, buffer: Tensor) -> bool:
        return name in self.on_cpu

    def expect(self, *names: str) -> None:
        """Register empty buffers, for a fit or a checkpoint to fill."""
        for name in names:
            self.register_buffer(name, torch.zeros(0))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        upgrade_buffers(type(self), state_dict, prefix)
        for name, buffer in self.named_buffers(recurse=False):
            if prefix + name in state_dict:
                setattr(self, name, torch.empty_like(state_dict[prefix + name], device=buffer.device))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
