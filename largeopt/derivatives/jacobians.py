"""Jacobians by differences, one column or one colour of columns at a time."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from largeopt.core.objective import EvaluationFailed, Revisited
from largeopt.derivatives.differences import Differences, offsets
from largeopt.linalg.arrays import EPS, Indices, Vector
from largeopt.linalg.box import Box
from largeopt.linalg.coloring import color_columns, members
from largeopt.linalg.memory import require_memory

# The slopes on the two sides of x should differ by less than this. Otherwise the step is too long
# for the function's bends, or too short for its noise, and others are tried.
AGREEMENT = 1e-4
STRETCH, MOST_STRETCHES = 100.0, 8
LOST = 2.0  # the disagreement of a step that changes nothing
TINY = 1e-3
LONGEST = 0.1  # step, relative to max(|x|, 1)


class _Group(NamedTuple):
    """Columns that share no row, and their entries."""

    columns: Indices
    rows: Indices | slice
    owners: Indices  # of each entry, as a position in `columns`
    places: Indices | slice  # among the entries of the matrix


class _Estimate(NamedTuple):
    entries: Vector
    disagreement: Vector  # for each column


class DifferencedJacobian:
    """Of `function`, which raises `EvaluationFailed` where it has no finite value."""

    saved = "scheme", "typical", "shortening", "_in_doubt"

    def __init__(
        self, settings: Differences, pattern: Any | None, x0: Vector, box: Box | None
    ) -> None:
        self.settings, self.scheme, self.box = settings, settings.scheme, box
        # A step is in proportion to max(|x|, typical)·shortening. Central differences tune both.
        self.typical, self.shortening = (
            np.where(x0 == 0, 1.0, np.minimum(np.abs(x0), 1.0)),
            np.ones(x0.size),
        )
        # A tiny start may be in small units or only near zero, which the first Jacobian finds out.
        self._in_doubt = self.typical < TINY
        self.pattern = pattern
        self._colored = [] if pattern is None else list(_colored_groups(pattern))

    def at(self, function: Callable[[Any], Any], x: Vector, value: Vector) -> Any:
        """A dense array, or a CSR matrix if there is a pattern."""
        m, n, pattern = value.size, x.size, self.pattern
        if pattern is None:
            require_memory(24.0 * m * n, "Without jac or jac_sparsity the Jacobian is dense, and")
        elif pattern.shape != (m, n):
            raise ValueError(f"jac_sparsity must have shape {(m, n)}, got shape {pattern.shape}")
        entries = np.empty(m * n if pattern is None else pattern.nnz)
        # A snapshot may hold the old ones.
        self.typical, self.shortening = self.typical.copy(), self.shortening.copy()
        self._in_doubt = self._in_doubt.copy()
        sizes = np.maximum(np.abs(x), self.typical) * self.shortening
        steps = {scheme: self.settings.steps(scheme, sizes) for scheme in (self.scheme, "3-point")}
        for group in self._colored or _single_columns(m, n):
            probe = _Probe(function, x, value, group, self.box)
            entries[group.places] = self._entries(probe, steps)
        if pattern is None:
            return entries.reshape(n, m).T
        return sp.csr_array((entries, pattern.indices, pattern.indptr), shape=(m, n))

    def _entries(self, probe: "_Probe", steps: dict[str, Vector]) -> Vector:
        columns, may_tune = probe.group.columns, self.settings.relative_step is None
        if self.scheme == "cs":
            return probe.complex_step(steps["cs"][columns])
        if self.scheme == "2-point" and not (may_tune and self._in_doubt[columns].any()):
            return probe.forward(steps["2-point"][columns])
        if not may_tune:
            return probe.central(steps["3-point"][columns]).entries
        entries, stretches = _best_central(probe, steps["3-point"][columns])
        stretches *= self.shortening[columns]
        sizes = np.maximum(np.abs(probe.here), self.typical[columns])
        self.typical[columns] = np.where(stretches > 1, sizes * stretches, self.typical[columns])
        self.shortening[columns], self._in_doubt[columns] = np.minimum(stretches, 1.0), False
        return entries


def _best_central(probe: "_Probe", steps: Vector) -> tuple[Vector, Vector]:
    """The entries, and the factors by which the steps were stretched for them.

    Each doubtful step is shortened, or else lengthened, while its two sides come to agree better.
    """
    stretches, sizes = np.ones(steps.size), np.abs(probe.here)
    shortest, longest = 10 * EPS * sizes, LONGEST * np.maximum(sizes, 1.0)
    entries, disagreement = probe.central(steps)
    doubtful, owners = disagreement > AGREEMENT, probe.group.owners
    for factor in (1 / STRETCH, STRETCH):
        trying, tried = doubtful & ((disagreement != LOST) | (factor > 1)), steps.copy()
        for _ in range(MOST_STRETCHES):
            tried *= factor
            trying &= (shortest <= tried) & (tried <= longest)
            if not trying.any():
                break
            try:
                other = probe.central(tried * trying)
            except EvaluationFailed:
                break
            better = trying & (other.disagreement < np.minimum(disagreement, 1.0) / 3)
            entries = np.where(better[owners], other.entries, entries)
            disagreement[better], stretches[better] = (
                other.disagreement[better],
                (tried / steps)[better],
            )
            doubtful &= ~better
            trying &= np.where(better, disagreement > AGREEMENT, disagreement >= 1 / 3)
            trying &= (other.disagreement != LOST) | (factor > 1)
    return entries, stretches


class _Probe:
    """Differences along one group of columns."""

    def __init__(
        self,
        function: Callable[[Any], Any],
        x: Vector,
        value: Vector,
        group: _Group,
        box: Box | None,
    ) -> None:
        self.function, self.x, self.value, self.group = function, x, value, group
        self.here = x[group.columns]
        self.box = box and Box(box.space, box.lower[group.columns], box.upper[group.columns])

    def forward(self, steps: Vector) -> Vector:
        """Backward, if the function fails ahead."""
        first, second = offsets(self.here, steps, self.box)
        with suppress(EvaluationFailed):
            return self._slopes(first)
        return self._slopes(second)

    def central(self, steps: Vector) -> _Estimate:
        """One-sided, if the function fails on the other side."""
        sides, slopes = offsets(self.here, steps, self.box), []
        for side in sides:
            with suppress(EvaluationFailed):
                slopes.append(self._slopes(side))
        if not slopes:
            raise EvaluationFailed("it fails at every point of a difference")
        one, other = slopes[0], slopes[-1]
        apart, together = self._lengths(one - other), self._lengths(one) + self._lengths(other)
        disagreement = np.divide(apart, together, out=LOST * (sides[0] != 0), where=together > 0)
        is_central = (sides[0] == -sides[1])[self.group.owners]
        return _Estimate(np.where(is_central, (one + other) / 2, 2 * one - other), disagreement)

    def complex_step(self, steps: Vector) -> Vector:
        shifted = self.x.astype(np.complex128)
        shifted[self.group.columns] += 1j * steps
        return np.asarray(self.function(shifted).imag[self.group.rows] / steps[self.group.owners])

    def _slopes(self, shifts: Vector) -> Vector:
        """Zero for a column that has no room to move."""
        group, shifted = self.group, self.x.copy()
        for nudge in (1.0, 1 - 1e-5, 0.999, 0.99):
            there = self.here + nudge * shifts
            shifted[group.columns] = there = self.box.clipped(there) if self.box else there
            taken = (there - self.here)[group.owners]
            if not taken.any():
                return taken
            with suppress(Revisited):
                change = (self.function(shifted) - self.value)[group.rows]
                np.divide(change, taken, out=taken, where=taken != 0)
                return taken
        raise Revisited

    def _lengths(self, entries: Vector) -> Vector:
        return np.asarray(np.bincount(self.group.owners, np.abs(entries), self.here.size))


def _single_columns(m: int, n: int) -> Iterator[_Group]:
    owners = np.zeros(m, np.intp)
    for j in range(n):
        yield _Group(np.array([j]), slice(None), owners, slice(j * m, (j + 1) * m))


def _colored_groups(pattern: Any) -> Iterator[_Group]:
    colors = color_columns(pattern)
    rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    count, position = int(colors.max()) + 1, np.empty(colors.size, np.intp)
    for columns, places in zip(
        members(colors, count), members(colors[pattern.indices], count), strict=True
    ):
        position[columns] = np.arange(columns.size)
        yield _Group(columns, rows[places], position[pattern.indices[places]], places)
