"""The first score sample, where there is no initial score and no single step can give one.

Noise of low rank needs k steps to reach every direction: until `D = ∂xₖ/∂b` has rank M, b being their noise. With
`V = (DDᵀ)⁻¹D`, moving b along a row of V moves xₖ along that coordinate alone, and integration by parts gives

    ν = V ∇log k(b) + div_b V

The divergence is a central difference along a ±1 probe, so one derivative of the coefficients is enough. A coordinate
that is a fixed parameter θ takes the row `−(∂xₖ/∂θ)ᵀ V`, which keeps xₖ where it is. If no k gives rank M, the law has
no density.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.func import vmap

from divker_torch.devices import on_cpu
from divker_torch.errors import DivkerError
from divker_torch.systems.calculus import basis, linearise, matvec
from divker_torch.systems.sde import FlatSDE

Advance = Callable[[FlatSDE, int, Tensor, Tensor], Tensor]  # (system, step number, x, b) -> x'

_LEAST_SINGULAR_VALUE = {torch.float32: 3e-4, torch.float64: 1e-6}  # of D, with its rows scaled to length 1
TRIAL_PATHS = 32
_DIFFERENCE, _SPARE_STEPS, _VALUES = 0.05, 12, 2**22


class NoDensity(DivkerError):
    """The noise does not reach every direction."""


@dataclass(frozen=True)
class Opening:
    """ν comes from the noise of the steps from `first` up to `last`; the steps before only move x."""

    advance: Advance
    first: int
    last: int
    parameters: int = 0  # the trailing coordinates that never move

    def __call__(
        self, system: FlatSDE, x: Tensor, noise: Iterator[tuple[Tensor, Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        """`(x, ν)` after `last` steps. `noise` yields each step's b, its score and a probe, each `(B, K)`."""
        for n in range(self.first):
            x = self.advance(system, n, x, next(noise)[0])
        window = [next(noise) for _ in range(self.first, self.last)]
        b, score, z = (torch.cat(part, 1) for part in zip(*window, strict=True))
        pieces = []
        for rows in torch.arange(len(x)).split(max(1, _VALUES // (x.shape[1] * b.shape[1]))):
            given = system.given(None if system.context is None else system.context[rows])
            V, step = partial(self._inverse, given, x[rows]), _DIFFERENCE * z[rows]
            divergence = matvec(V(b[rows] + step) - V(b[rows] - step), z[rows]) / (2 * _DIFFERENCE)
            pieces.append(matvec(V(b[rows]), score[rows]) + divergence)
        return self._end(system, x, b), torch.cat(pieces)

    def _end(self, system: FlatSDE, x: Tensor, b: Tensor) -> Tensor:
        for n, part in enumerate(b.chunk(self.last - self.first, 1), self.first):
            x = self.advance(system, n, x, part)
        return x

    def _reach(self, system: FlatSDE, x: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """D and `∂xₖ/∂θ`."""
        M = x.shape[1] - self.parameters

        def end(both: Tensor) -> Tensor:
            return self._end(system, torch.cat([x[:, :M], both[:, b.shape[1] :]], 1), both[:, : b.shape[1]])[:, :M]

        whole = vmap(linearise(end, torch.cat([b, x[:, M:]], 1))[1])(basis(x[:, :M])).transpose(0, 1)
        return whole[..., : b.shape[1]], whole[..., b.shape[1] :]

    def _inverse(self, system: FlatSDE, x: Tensor, b: Tensor) -> Tensor:
        D, by_parameter = self._reach(system, x, b)
        rows, lengths = _unit_rows(D)  # they differ by powers of dt
        Q, R = on_cpu(torch.linalg.qr, rows.mT)
        V = torch.linalg.solve_triangular(R, Q.mT, upper=True) / lengths
        return torch.cat([V, -by_parameter.mT @ V], 1)

    def spectrum(self, system: FlatSDE, xs: Sequence[Tensor], bs: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """For each trial path: the least singular value of the scaled D, its direction, and `log det DDᵀ / 2`."""
        rows, lengths = _unit_rows(
            self._reach(system, xs[self.first], torch.cat(list(bs[self.first : self.last]), 1))[0]
        )
        padded = torch.nn.functional.pad(rows.nan_to_num(0, 0, 0), (0, max(0, rows.shape[1] - rows.shape[2])))
        U, S, _ = on_cpu(partial(torch.linalg.svd, full_matrices=False), padded)
        return S[:, -1], U[..., -1] / lengths[..., 0], S.log().sum(1) + lengths.log().sum((1, 2))


def _unit_rows(D: Tensor) -> tuple[Tensor, Tensor]:
    lengths = D.norm(dim=-1, keepdim=True)
    lengths = torch.where(lengths > 0, lengths, 1)
    return D / lengths, lengths


@torch.no_grad()
def find_opening(
    advance: Advance,
    system: FlatSDE,
    x: Tensor,
    noise: Iterator[Tensor],
    steps: int,
    parameters: int = 0,
    accurate: Advance | None = None,
) -> Opening | None:
    """The shortest opening of at most `steps` steps that serves the trial rows x; None if those paths blow up.

    Euler steps do not keep a curved conserved quantity, and so feign a density. `accurate` steps show that.
    """
    xs, bs, widest = [x], list[Tensor](), max(64, 4 * x.shape[1])
    least = _LEAST_SINGULAR_VALUE[x.dtype]

    def ending_at(last: int, width: int) -> Opening:
        for n in range(len(bs), last):
            bs.append(next(noise))
            xs.append(advance(system, n, xs[-1], bs[-1]))
        return Opening(advance, max(0, last - width), last, parameters)

    def serves(opening: Opening) -> bool:
        return bool(opening.spectrum(system, xs, bs)[0].min() > least)

    opening = ending_at(1, 1)
    while not serves(opening):
        if not xs[-1].isfinite().all():
            return None
        if opening.last == steps:
            singular, direction, _ = opening.spectrum(system, xs, bs)
            raise _no_density(direction[singular.argmin()], system.scale)
        opening = ending_at(min(steps, opening.last + 1 + opening.last // 3), widest)
    while opening.last > 8 and serves(shorter := ending_at(opening.last, (opening.last - opening.first + 1) // 2)):
        if shorter == opening:
            break
        opening = shorter
    if accurate is not None and opening.last - opening.first > 1:
        for width in (2 * (opening.last - opening.first) + 2, widest):
            longer = ending_at(min(steps, opening.first + width), width)
            singular, direction, _ = replace(longer, advance=accurate).spectrum(system, xs, bs)
            if singular.median() > min(least, 0.01 * float(longer.spectrum(system, xs, bs)[0].median())):
                break
        else:
            raise _no_density(direction[singular.argmin()], system.scale)
    # Where D comes near to losing rank for some noise, V has poles. More steps make that rare.
    for _ in range(_SPARE_STEPS // 2):
        volume = opening.spectrum(system, xs, bs)[2]
        if volume.median() - volume.min() < 1.0 or opening.last == steps:
            break
        opening = replace(ending_at(min(steps, opening.last + 2), 1), first=opening.first)
    return opening


def _no_density(direction: Tensor, scale: Tensor) -> NoDensity:
    shares = (direction * scale[: len(direction)]).abs()
    weights = (direction / direction[shares.argmax()]).tolist()
    terms = [
        f"{'+' if w > 0 else '−'} {'' if abs(abs(w) - 1) < 0.005 else f'{abs(w):.2g} '}x[{k}]"
        for k, (w, counts) in enumerate(zip(weights, (shares > 0.005 * shares.max()).tolist(), strict=True))
        if counts
    ]
    name = " ".join(terms[:8]).removeprefix("+ ") + " …" * (len(terms) > 8)
    return NoDensity(
        f"The law has no density, and so no score: the noise does not reach the direction {name}, which is a conserved "
        "quantity or a coordinate that follows from the start or from the others. Leave one such coordinate out of the "
        "state, or start from a density and give score0."
        + " If the noise does reach it, but weakly, use float64."
        * (scale.dtype == torch.float32)
    )
