"""Whether the departures from what was seen are as large as B and R say they should be."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from largeopt.adjoint.window import Window
from largeopt.linalg.arrays import Vector, inner

PROBES = 20  # model runs, for the background's variance in what was seen
PERTURBATION = 1e-4  # in standard deviations


class Sums(NamedTuple):
    """Over the values that were seen, with innovations d and residuals r. They add over windows."""

    values: float
    twice_cost: float
    rd: float
    dd: float
    weighted_rd: float  # by R⁻¹
    weighted_dd: float
    expected: float  # the trace of R⁻¹HBHᵀ


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """The three factors are near 1 if B and R are right (Desroziers and others 2005).

    Attributes
    ----------
    innovations, residuals
        For each observation, its values less those that the background predicts, and less those
        that the analysis does.
    """

    innovations: list[Vector]
    residuals: list[Vector]
    sums: Sums

    @property
    def count(self) -> int:
        """Of the values that were seen. `chi_squared` varies by √(2/count) by chance."""
        return int(self.sums.values)

    @property
    def chi_squared(self) -> float:
        """Twice the cost, for each value."""
        return _ratio(self.sums.twice_cost, self.count)

    @property
    def observation_variance(self) -> float:
        """The mean of the diagonal of R, as the departures show it."""
        return _ratio(self.sums.rd, self.count)

    @property
    def background_variance(self) -> float:
        """The same for HBHᵀ, the error of what the background predicts."""
        return _ratio(self.sums.dd - self.sums.rd, self.count)

    @property
    def r_factor(self) -> float:
        """How many times larger than was assumed the variance of the observations seems."""
        return _ratio(self.sums.weighted_rd, self.count)

    @property
    def b_factor(self) -> float:
        """The same for the background, together with the parameters and the model's error."""
        return _ratio(self.sums.weighted_dd - self.sums.weighted_rd, self.sums.expected)

    def __repr__(self) -> str:
        return (
            f"Diagnostics(count={self.count}, chi_squared={self.chi_squared:.3g}, "
            f"r_factor={self.r_factor:.3g}, b_factor={self.b_factor:.3g})"
        )


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom else math.nan


def diagnosed(window: Window, v: Vector, cost: float, probes: int = PROBES) -> Diagnostics:
    before, after = window.residuals(0 * v, is_prior=True), window.residuals(v)

    def weighted(left: Sequence[Vector], right: Sequence[Vector]) -> float:
        triples = zip(window.misfits, left, right, strict=True)
        return sum(inner(a, misfit.errors.precision.times(b)) for misfit, a, b in triples)

    expected = 0.0
    for k in range(probes):
        signs = np.sign(window.space.random(probes * window.stepper.first + k))
        nearby = window.residuals(PERTURBATION * signs, is_prior=True)
        moved = [a - b for a, b in zip(nearby, before, strict=True)]
        expected += weighted(moved, moved) / PERTURBATION**2 / probes
    count = sum(int(misfit.is_seen.sum()) for misfit in window.misfits)
    plain = sum(map(inner, after, before)), sum(map(inner, before, before))
    own = count, *plain, weighted(after, before), weighted(before, before), expected
    count, *sums = window.space.total(own)
    innovations, residuals = (
        [np.where(m.is_seen, -r, np.nan) for m, r in zip(window.misfits, found, strict=True)]
        for found in (before, after)
    )
    return Diagnostics(innovations, residuals, Sums(count, 2 * cost, *sums))
