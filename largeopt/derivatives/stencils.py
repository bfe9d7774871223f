"""A function's slopes along each unknown, from evaluations at offsets within the bounds."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from largeopt.core.point import EvaluationFailed, Revisited
from largeopt.linalg.arrays import Indices, Mask, Vector
from largeopt.linalg.memory import require_memory
from largeopt.linalg.spaces.box import Box
from largeopt.linalg.sparse.coloring import color_columns, members
from largeopt.typing import SparseMatrix, Unchecked

# Raises `EvaluationFailed` where it has no finite value.
Function = Callable[[Any], Unchecked]
Entries = np.ndarray  # of a Jacobian, in the order of a `Layout`
Where = Indices | slice | int

NUDGES = 1.0, 1 - 1e-5, 0.999, 0.99, 0.9  # of an offset, to avoid a point that has been evaluated


class DenseLayout:
    """Entries as an m × n array. Each column takes an evaluation."""

    def __init__(self, m: int, n: int) -> None:
        require_memory(24.0 * m * n, "Without jac or jac_sparsity the Jacobian is dense, and")
        self.shape: tuple[int, ...] = m, n
        # These spread a value for each column, or for each row, over the entries.
        self.columns: Any = slice(None)
        self.rows: Any = slice(None), None

    def groups(self, wanted: Mask) -> Iterator[tuple[Where, Where, Any]]:
        """Columns that share no row, those rows, and the places of their entries."""
        return ((j, slice(None), (slice(None), j)) for j in np.flatnonzero(wanted).tolist())

    def column_sums(self, entries: Entries) -> Vector:
        return np.asarray(entries.sum(axis=0))

    def matrix(self, entries: Entries) -> Any:
        return entries


class ColoredLayout(DenseLayout):
    """Entries in the order of a CSR pattern. Each colour takes an evaluation."""

    def __init__(self, pattern: SparseMatrix) -> None:
        self.pattern, self.shape, self.columns = pattern, (pattern.nnz,), pattern.indices
        self.rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        colors = color_columns(pattern)
        count = int(colors.max()) + 1
        pairs = zip(members(colors, count), members(colors[self.columns], count), strict=True)
        self._groups = [(columns, self.rows[places], places) for columns, places in pairs]

    def groups(self, wanted: Mask) -> Iterator[tuple[Where, Where, Any]]:
        return (group for group in self._groups if wanted[group[0]].any())

    def column_sums(self, entries: Entries) -> Vector:
        return np.asarray(np.bincount(self.columns, entries, self.pattern.shape[1]))

    def matrix(self, entries: Entries) -> Any:
        return sp.csr_array(
            (entries, self.pattern.indices, self.pattern.indptr), self.pattern.shape
        )


class Secant(NamedTuple):
    offsets: Entries  # as they were rounded
    slopes: Entries  # NaN where the function fails


class Parabola(NamedTuple):
    """Through the function's values at x and at two offsets."""

    slopes: Entries
    curvatures: Entries


def parabola(one: Secant, other: Secant) -> Parabola:
    """Where one side fails the other serves alone, and shows no curvature."""
    with np.errstate(all="ignore"):
        half = (one.slopes - other.slopes) / (one.offsets - other.offsets)
        slopes = one.slopes - one.offsets * half
    return Parabola(np.where(np.isnan(half), np.fmax(one.slopes, other.slopes), slopes), 2 * half)


class Stencil:
    def __init__(
        self, function: Function, x: Vector, value: Vector, layout: DenseLayout, box: Box | None
    ) -> None:
        self.function, self.x, self.value, self.layout, self.box = function, x, value, layout, box

    def offsets(self, steps: Vector) -> tuple[Vector, Vector, Vector]:
        """h, −h and 2h if the bounds leave room, or else h, 2h and 3h to the wider side."""
        if self.box is None:
            return steps, -steps, 2 * steps
        above, below = self.box.upper - self.x, self.x - self.box.lower
        # None may land on the far bound, which a step is likely to want for itself.
        first = np.minimum(steps, np.maximum(above, below) / 4) * np.where(above >= below, 1, -1)
        is_central = np.minimum(above, below) >= steps
        return first, np.where(is_central, -first, 2 * first), np.where(is_central, 2, 3) * first

    def secant(self, offsets: Vector) -> Secant:
        """A column with no offset has zero slopes."""
        x, layout = self.x, self.layout
        changes, ends = np.zeros(layout.shape), self._ends(offsets)
        for columns, rows, places in layout.groups(ends != x):
            changes[places] = np.nan
            with suppress(EvaluationFailed):
                changes[places] = self._value_at(ends, offsets, columns)[rows] - self.value[rows]
        taken = (ends - x)[layout.columns]
        with np.errstate(over="ignore"):
            return Secant(taken, np.divide(changes, taken, out=changes, where=taken != 0))

    def forward(self, steps: Vector) -> Entries:
        """Backward where the function fails ahead."""
        first, second, _ = self.offsets(steps)
        slopes = self.secant(first).slopes
        if (failed := np.isnan(slopes)).any():
            slopes[failed] = self.secant(second * (self.layout.column_sums(failed) > 0)).slopes[
                failed
            ]
        return slopes

    def central(self, steps: Vector) -> Parabola:
        first, second, _ = self.offsets(steps)
        return parabola(self.secant(first), self.secant(second))

    def complex_step(self, steps: Vector) -> Entries:
        slopes = np.zeros(self.layout.shape)
        for columns, rows, places in self.layout.groups(steps != 0):
            shifted = self.x.astype(np.complex128)
            shifted[columns] += 1j * steps[columns]
            slopes[places] = self.function(shifted).imag[rows]
        return np.asarray(slopes / np.where(steps != 0, steps, 1.0)[self.layout.columns])

    def _ends(self, offsets: Vector) -> Vector:
        return self.x + offsets if self.box is None else self.box.clipped(self.x + offsets)

    def _value_at(self, ends: Vector, offsets: Vector, columns: Where) -> Any:
        """With these entries of x moved to their `ends`, which it may have to change."""
        shifted = self.x.copy()
        for nudge in NUDGES:
            if nudge != 1:
                ends[columns] = self._ends(nudge * offsets)[columns]
            shifted[columns] = ends[columns]
            with suppress(Revisited):
                return self.function(shifted)
        raise Revisited
