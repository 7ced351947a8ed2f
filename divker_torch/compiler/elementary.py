"""The commonest functions in C with no branch, for systems whose library has no vector forms of them, such as macOS.

A call that takes one number at a time costs more than all the rest of a step. Each function here brings its argument
into a short range, and sums Taylor's series there, to a few units in the last place.
"""

import math
import re
from collections.abc import Sequence

import torch

_SOURCE = """
/* A number that is added to WHOLE is rounded, and is then the last bits of the sum. */
#define WHOLE ((real)0x1.8p{fraction})
INLINE real rounded(real x) {{ return (x + WHOLE) - WHOLE; }}
INLINE real two_to(real k) {{ return real_of((bits_of(k + WHOLE) << {fraction}) + bits_of(1)); }}

/* exp x = 2^k (1 + p). Beyond the clamp it is 0 or infinite; 2^k is taken in halves, which cannot overflow. */
INLINE real exp_less(real x, real one) {{
    x = least(most(x, -LARGEST_EXPONENT * 3 / 2), LARGEST_EXPONENT * 3 / 2);
    real k = rounded(x * (real)1.4426950408889634), half = rounded(k / 2);
    real r = (x - k * (real)0.693359375) + k * (real)2.1219444005469058e-4;  /* log 2; the first product is exact */
    real p = r * ({exp});
    return pick(k == 0, (1 - one) + p, (1 + p) * two_to(half) * two_to(k - half) - one);
}}
INLINE real F(exp)(real x) {{ return exp_less(x, 0); }}
INLINE real F(expm1)(real x) {{ return exp_less(x, 1); }}
INLINE real F(tanh)(real x) {{ real e = F(expm1)(-2 * B(fabs)(x)); return B(copysign)(e / (e + 2), x); }}
INLINE real F(cosh)(real x) {{ real root = F(exp)(B(fabs)(x) / 2); return root / 2 * root + 1 / (2 * root * root); }}
INLINE real F(sinh)(real x) {{ return F(tanh)(x) * F(cosh)(x); }}

/* x = 2^k m with m within a factor of sqrt 2 of 1, and log m = 2 atanh s. */
INLINE real F(log)(real x) {{
    real lift = pick(x < 1, {fraction}, 0);  /* which gives even the smallest numbers all their digits */
    bits lowest = bits_of((real)0.7071067811865476), u = bits_of(x * two_to(lift)) + bits_of(1) - lowest;
    real m = real_of((u & (((bits)1 << {fraction}) - 1)) + lowest);
    real k = (real_of(bits_of(WHOLE) + (u >> {fraction}) - (bits_of(1) >> {fraction})) - WHOLE) - lift;
    real s = (m - 1) / (m + 1), r = s * s;
    real found = k * (real)0.6931471805599453 + 2 * s * ({log});
    return pick(x > 0, pick(x > LARGEST, x, found), pick(x == 0, -B(inf)(), B(nan)("")));
}}
INLINE real F(log1p)(real x) {{
    real u = 1 + x, lost = (x - (u - 1)) / u;
    return F(log)(u) + pick(lost == lost, lost, 0);
}}

/* sin(x + turn pi) = (-1)^k sin a. Beyond a million the error is that of a change in the last bit of a double x. */
INLINE real turned_sin(double x, double turn) {{
    double k = (x * 0.3183098861837907 + turn + 0x1.8p52) - 0x1.8p52, pairs = (k / 2 + 0x1.8p52) - 0x1.8p52;
    real a = (x - (k - turn) * 0x1.921fb544p1) - (k - turn) * 0x1.0b4611a626331p-33;  /* pi, in two parts */
    a = pick(k - 2 * pairs, -1, 1) * least(most(a, (real)-1.58), (real)1.58);
    real r = a * a;
    return least(most(a * ({sin}), -1), 1);
}}
INLINE real F(sin)(real x) {{ return turned_sin(x, 0); }}
INLINE real F(cos)(real x) {{ return turned_sin(x, 0.5); }}
INLINE real F(tan)(real x) {{ return F(sin)(x) / F(cos)(x); }}
"""


def is_called(form: str) -> bool:
    """Whether this expression calls a function that is not written out here, and so may keep its loop from vectors."""
    return any(f"INLINE real {name}" not in _SOURCE for name in re.findall(r"F\(\w+\)", form))


def elementary_functions(dtype: torch.dtype) -> str:
    """Their definitions, under the library's names."""
    eps = torch.finfo(dtype).eps

    def series(coefficients: Sequence[float], largest: float) -> str:
        """In `r`, by Horner's rule, with the terms that count where |r| is at its `largest`."""
        kept = [f"(real){c!r}" for n, c in enumerate(coefficients) if abs(c) * largest**n > eps / 4]
        return " + r * (".join(kept) + ")" * (len(kept) - 1)

    return _SOURCE.format(
        fraction=round(-math.log2(eps)),
        exp=series([1 / math.factorial(n + 1) for n in range(20)], math.log(2) / 2),
        log=series([1 / (2 * n + 1) for n in range(20)], (3 - math.sqrt(8)) ** 2),
        sin=series([(-1) ** n / math.factorial(2 * n + 1) for n in range(20)], (math.pi / 2) ** 2),
    )
