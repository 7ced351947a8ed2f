"""Reads a torchsde model's `f` and `g` as a drift and a diffusion."""

from typing import Any

import torch
from torch import Tensor, nn

from divker_torch.errors import DivkerError, check_choice

_NOISE = {"diagonal": "diagonal", "general": "general", "additive": "general", "scalar": "general"}


class TorchsdeCoefficients(nn.Module):
    def __init__(self, model: Any) -> None:
        super().__init__()
        self.separate = hasattr(model, "f") and hasattr(model, "g")
        needed = ["noise_type", "sde_type"] + ([] if hasattr(model, "f_and_g") else ["f", "g"])
        if missing := [name for name in needed if not hasattr(model, name)]:
            raise DivkerError(
                f"{type(model).__name__} lacks {', '.join(missing)}. A torchsde model has f, g, noise_type and "
                "sde_type; for two plain functions use SDE(drift, diffusion)."
            )
        check_choice("noise_type", model.noise_type, _NOISE)
        check_choice("sde_type", model.sde_type, ("ito", "stratonovich"))
        self.model = model
        self.noise = _NOISE[model.noise_type]
        self.stratonovich = model.sde_type == "stratonovich"

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.model.f(t, x) if self.separate else self.model.f_and_g(t, x)[0]

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        g: Tensor = self.model.g(t, x) if self.separate else self.model.f_and_g(t, x)[1]
        if self.noise == "diagonal" or g.ndim != 3 or g.shape[2] <= g.shape[1]:
            return g
        if self.stratonovich and self.model.noise_type != "additive":
            raise DivkerError(
                f"g has {g.shape[2]} noise channels for {g.shape[1]} coordinates. In Stratonovich form a square "
                "g is expected; rewrite the model in Itô form, where extra channels are merged."
            )
        # Only g gᵀ matters to the law of an Itô SDE, and with gᵀ = QR the square Rᵀ has the same.
        return torch.linalg.qr(g.mT).R.mT
