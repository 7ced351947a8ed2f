"""`erfinv` for compiled steps. The compiler's own handles one number at a time, and would be most of a step's cost."""

import math

import torch
from torch import Tensor

# A minimax fit of erfinv(u)/u as a ratio of polynomials in (1 − u²)^¼, the highest power first. In float32 it
# is within 6e-7, relatively, on every u that `increment` makes. Roots cost far less than the usual logarithm.
_ABOVE = (-8076.56334, 64584.0835, 212757.732, 293127.142, 44025.115, 1264.63633, 5.22637057)
_BELOW = (168355.793, 150743.117, 231178.452, 121994.321, 13126.8396, 302.227909, 1.0)


def fusable_erfinv(u: Tensor) -> Tensor:
    """For |u| < 1."""
    inside = (1 - u) * (1 + u)
    if u.dtype == torch.float32:
        w = inside.sqrt().sqrt()
        return u * _polynomial(_ABOVE, w) / _polynomial(_BELOW, w)
    # Winitzki's approximation, good to 0.4%, and then Halley's method on erfc.
    middle = 2 / (math.pi * 0.147) + inside.log() / 2
    x = ((middle * middle - inside.log() / 0.147).sqrt() - middle).clamp(min=0).sqrt()
    for _ in range(3):
        newton = (x.erfc() - (1 - u.abs())) * (x * x).exp() * (math.sqrt(math.pi) / 2)
        x = x + newton / (1 - x * newton)
    return x * u.sign()


def _polynomial(coefficients: tuple[float, ...], w: Tensor) -> Tensor:
    value = coefficients[0] * w + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * w + coefficient
    return value
