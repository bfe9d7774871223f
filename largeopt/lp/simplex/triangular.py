"""The triangular part of a set of columns: of a basis to be factored, or of one to be chosen."""

from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import Indices, Mask, Vector
from largeopt.linalg.kernels.csr import Csr
from largeopt.linalg.kernels.jit import in_place

SMALLEST_PIVOT = 1e-11
MOST_GROWTH = 1e6  # in the inverse of a basis that is chosen


class Lines(NamedTuple):
    """The rows of a matrix, or its columns."""

    entries: Csr
    is_open: Mask  # It has no pivot yet, and may get one.
    order: Indices  # those that have a pivot, in turn


class Triangle:
    """Pivots among the `chosen` columns that cause no fill: first those alone in their columns, and
    then those alone in their rows. What stays open is the nucleus."""

    def __init__(self, rows: Csr, columns: Csr, chosen: Mask) -> None:
        m = rows[0].size - 1
        self.rows = Lines(rows, np.ones(m, bool), np.empty(m, np.int64))
        self.columns = Lines(columns, chosen.copy(), np.empty(m, np.int64))
        self.size = 0

    def of_singletons(self) -> "Triangle":
        self._extend(self.columns, self.rows, 1, np.inf)
        self._extend(self.rows, self.columns, 1, np.inf)
        return self

    def by_crash(self, preference: Vector) -> "Triangle":
        """Where no row is a singleton, a short one keeps its best column and closes the others."""
        self._extend(self.columns, self.rows, 1, MOST_GROWTH)
        self._extend(self.rows, self.columns, preference.size, MOST_GROWTH, preference)
        return self

    def _extend(
        self,
        lines: Lines,
        across: Lines,
        longest: int,
        most_growth: float,
        preference: Vector | None = None,
    ) -> None:
        work, growth = np.empty((2, lines.is_open.size), np.int64), np.zeros(across.is_open.size)
        preference = np.ones(growth.size) if preference is None else preference
        limits = longest, most_growth
        self.size = _find_pivots(lines, across, self.size, limits, preference, work, growth)


@in_place
def _find_pivots(
    lines: Lines,
    across: Lines,
    size: int,
    limits: tuple[int, float],
    preference: Vector,
    work: Indices,
    growth: Vector,
) -> int:
    """Takes ever longer lines, and after each one the singletons that it leaves.

    `growth` bounds the rows of the triangle's inverse, by substitution on absolute values.
    """
    (starts, places, entries), (longest, most_growth) = lines.entries, limits
    counts, stack, crossing = work[0], work[1], across.entries
    for i in range(counts.size):
        counts[i] = 0
        if lines.is_open[i]:
            for k in range(starts[i], starts[i + 1]):
                counts[i] += across.is_open[places[k]]
    length = 1
    while length < 2 * longest:
        for first in range(counts.size):
            stack[0], depth = first, int(0 < counts[first] <= length)
            while depth:
                depth -= 1
                i, inherited, best, merit, pivot = stack[depth], 1.0, -1, 0.0, 0.0
                if not lines.is_open[i]:
                    continue
                for k in range(starts[i], starts[i + 1]):
                    j, entry = places[k], abs(entries[k])
                    inherited += entry * growth[j]
                    if across.is_open[j] and entry * preference[j] > merit:
                        best, merit, pivot = j, entry * preference[j], entry
                if pivot < SMALLEST_PIVOT or inherited > most_growth * pivot:
                    continue
                lines.is_open[i], lines.order[size], across.order[size] = False, i, best
                growth[best], size = min(inherited / pivot, 1e100), size + 1
                for j in places[starts[i] : starts[i + 1]]:
                    if across.is_open[j]:
                        across.is_open[j] = False
                        for other in crossing[1][crossing[0][j] : crossing[0][j + 1]]:
                            counts[other] -= 1
                            if counts[other] == 1:
                                stack[depth], depth = other, depth + 1
        length *= 2
    return size
