"""`erfinv` for compiled steps. The compiler's own handles one number at a time, and would be most of a step's cost."""

import torch
from torch import Tensor

# A minimax fit of erfinv(u)/u as a ratio of polynomials in (1 − u²)^¼, the highest power first. In float32 it
# is within 6e-7, relatively, on every u that `increment` makes. Roots cost far less than the usual logarithm.
_ABOVE = (-8076.56334, 64584.0835, 212757.732, 293127.142, 44025.115, 1264.63633, 5.22637057)
_BELOW = (168355.793, 150743.117, 231178.452, 121994.321, 13126.8396, 302.227909, 1.0)


def fusable_erfinv(u: Tensor) -> Tensor:
    """For |u| < 1. In float64 it calls the library's vectorised routine from the compiled code."""
    if u.dtype != torch.float32:
        return _library_erfinv(u)
    w = ((1 - u) * (1 + u)).sqrt().sqrt()
    return u * _polynomial(_ABOVE, w) / _polynomial(_BELOW, w)


def _polynomial(coefficients: tuple[float, ...], w: Tensor) -> Tensor:
    value = coefficients[0] * w + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * w + coefficient
    return value


@torch.library.custom_op("divker_torch::erfinv", mutates_args=())
def _library_erfinv(u: Tensor) -> Tensor:
    return u.erfinv()


_library_erfinv.register_fake(lambda u: torch.empty_like(u))
