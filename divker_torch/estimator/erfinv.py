"""`erfinv` for compiled steps. The compiler's own handles one number at a time, and would be most of a step's cost."""

import torch
from torch import Tensor

# M. Giles, "Approximating the erfinv function" (2011): single precision, the highest power first.
_CENTRE = (
    *(2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087),
    *(-0.00125372503, -0.00417768164, 0.246640727, 1.50140941),
)
_TAIL = (
    *(-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773),
    *(-0.0076224613, 0.00943887047, 1.00167406, 2.83297682),
)


def fusable_erfinv(u: Tensor) -> Tensor:
    """For |u| < 1. In float64 it calls the library's vectorised routine from the compiled code."""
    if u.dtype != torch.float32:
        return _library_erfinv(u)
    w = -((1 - u) * (1 + u)).log()
    return u * torch.where(w < 5, _polynomial(_CENTRE, w - 2.5), _polynomial(_TAIL, w.sqrt() - 3))


def _polynomial(coefficients: tuple[float, ...], w: Tensor) -> Tensor:
    value = coefficients[0] * w + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * w + coefficient
    return value


@torch.library.custom_op("divker_torch::erfinv", mutates_args=())
def _library_erfinv(u: Tensor) -> Tensor:
    return u.erfinv()


_library_erfinv.register_fake(lambda u: torch.empty_like(u))
