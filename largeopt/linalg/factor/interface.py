"""What a factorisation offers."""

from typing import NamedTuple, Protocol

import numpy as np

from largeopt.linalg.arrays import Vector

MANY = 20  # factorisations of one pattern, as an interior point makes


class Breakdown(ArithmeticError):
    """A pivot was zero or not finite, or had the wrong sign for Cholesky's method."""


class Inertia(NamedTuple):
    positive: int
    negative: int
    zero: int = 0


def signs_of(pivots: Vector) -> Inertia:
    """Raises `Breakdown`, where a library would go on."""
    if np.count_nonzero(np.isfinite(pivots)) + np.count_nonzero(pivots) < 2 * pivots.size:
        raise Breakdown("a pivot is zero or not finite")
    negative = int(np.count_nonzero(pivots < 0))
    return Inertia(pivots.size - negative, negative)


def require_finite(values: Vector) -> None:
    if not np.isfinite(values).all():
        raise Breakdown("an entry is not finite")


class Fill(NamedTuple):
    """The size of a factor, and the times that follow from it.

    Times are in nanoseconds on the machine that they were fitted on, and only their ratios count.
    """

    columns: int
    nonzeros: float
    flops: float  # Σ (column count)²

    @property
    def by_columns(self) -> float:
        """One column at a time, which slows as the factor outgrows the cache."""
        return (
            0.8 * self.flops * (1 + self.nonzeros / 1e6) + 10 * self.nonzeros + 100 * self.columns
        )

    @property
    def by_blocks(self) -> float:
        """By dense supernodes, each of which has a large overhead."""
        return 0.06 * self.flops + 30 * self.nonzeros + 2500 * self.columns

    @property
    def is_light(self) -> bool:
        return self.by_columns < self.by_blocks

    @property
    def factor_time(self) -> float:
        return min(self.by_columns, self.by_blocks)

    @property
    def is_long(self) -> bool:
        """Whether a person would mind waiting for its end."""
        return self.factor_time > 3e9

    @property
    def solve_time(self) -> float:
        return 2.5 * self.nonzeros + (10 if self.is_light else 100) * self.columns

    def repays_dissection(self, entries: int, factorizations: int) -> bool:
        """Whether a search for a better ordering takes less time than it is likely to save."""
        return factorizations * self.flops > max(4e4 * entries, 4e9)


class Factorization(Protocol):
    name: str
    fill: Fill  # known from the analysis, before the factor is allocated

    @property
    def inertia(self) -> Inertia:
        """Of the last factor."""

    def refactor(self, values: Vector) -> None:
        """Factors new values of the pattern. Raises `Breakdown`, or `MemoryError` beforehand."""

    def solve(self, b: Vector) -> Vector: ...
