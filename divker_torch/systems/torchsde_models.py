"""Reads a torchsde model's `f` and `g` as a drift and a diffusion."""

from typing import Any

from torch import Tensor, nn

from divker_torch.errors import DivkerError, check_choice
from divker_torch.systems.calling import takes_context

_NOISE = {"diagonal": "diagonal", "general": "general", "additive": "general", "scalar": "general"}


class TorchsdeCoefficients(nn.Module):
    def __init__(self, model: Any) -> None:
        super().__init__()
        self.separate = hasattr(model, "f") and hasattr(model, "g")
        needed = ["noise_type", "sde_type"] + ([] if hasattr(model, "f_and_g") else ["f", "g"])
        if missing := [name for name in needed if not hasattr(model, name)]:
            raise DivkerError(
                f"Expected a torchsde model, with f, g, noise_type and sde_type, but {type(model).__name__} lacks "
                f"{', '.join(missing)}. Try adding those, or SDE(drift, diffusion) for two plain functions."
            )
        check_choice("noise_type", model.noise_type, _NOISE)
        check_choice("sde_type", model.sde_type, ("ito", "stratonovich"))
        self.model = model
        self.noise = _NOISE[model.noise_type]
        self.stratonovich = model.sde_type == "stratonovich"

    def drift(self, t: Tensor, x: Tensor, *context: Tensor) -> Tensor:
        return self._call("f", t, x, context) if self.separate else self._call("f_and_g", t, x, context)[0]

    def diffusion(self, t: Tensor, x: Tensor, *context: Tensor) -> Tensor:
        return self._call("g", t, x, context) if self.separate else self._call("f_and_g", t, x, context)[1]

    def _call(self, name: str, t: Tensor, x: Tensor, context: tuple[Tensor, ...]) -> Any:
        method = getattr(self.model, name)
        return method(t, x, *context) if context and takes_context(method) else method(t, x)
