"""A model that is being shrunk, with the stack of steps that undo it."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Indices, Mask, Vector, inner
from largeopt.lp.model import Model, Solution

TOLERANCE = 1e-9


class NoOptimum(Exception):
    """The model looks infeasible or unbounded. That is not a proof."""


class Entries:
    """Entries of a matrix, sorted by row and then by column."""

    def __init__(self, i: Indices, j: Indices, a: Vector, shape: tuple[int, int]) -> None:
        self.i, self.j, self.a, self.shape = i, j, a, shape

    def where(self, chosen: Mask | Indices) -> "Entries":
        at = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return Entries(self.i[at], self.j[at], self.a[at], self.shape)

    def row_sums(self, terms: Vector | Mask) -> Vector:
        return np.bincount(self.i, terms, self.shape[0]).astype(np.float64, copy=False)

    def column_sums(self, terms: Vector | Mask) -> Vector:
        return np.bincount(self.j, terms, self.shape[1]).astype(np.float64, copy=False)

    def times(self, x: Vector) -> Vector:
        return self.row_sums(self.a * x[self.j])

    def transposed_times(self, y: Vector) -> Vector:
        return self.column_sums(self.a * y[self.i])

    def copies(self, sources: Indices, targets: Indices, factors: Vector) -> "Entries":
        """Row `sources[k]` times `factors[k]`, as row `targets[k]`. They are not sorted."""
        lengths = self.row_counts[sources]
        k = np.repeat(np.arange(sources.size), lengths)
        at = np.arange(k.size) + (self.row_counts.cumsum()[sources] - lengths.cumsum())[k]
        return Entries(targets[k], self.j[at], factors[k] * self.a[at], self.shape)

    @cached_property
    def row_counts(self) -> Indices:
        return np.bincount(self.i, minlength=self.shape[0])

    @cached_property
    def column_counts(self) -> Indices:
        return np.bincount(self.j, minlength=self.shape[1])


class Bounds(NamedTuple):
    lower: Vector
    upper: Vector

    def at(self, index: Indices) -> "Bounds":
        return Bounds(self.lower[index], self.upper[index])

    def mapped(self, factor: Vector, shift: Vector | float = 0.0) -> "Bounds":
        """The bounds on factor·(v + shift)."""
        a, b = (self.lower + shift) * factor, (self.upper + shift) * factor
        return Bounds(np.minimum(a, b), np.maximum(a, b))


class Reduction:
    """Rows and columns keep their indices until the end. Those that are gone have no entries."""

    def __init__(self, model: Model) -> None:
        self.c, self.Q, self.offset = model.c.copy(), model.Q, model.offset
        self.rows = Bounds(model.row_lower.copy(), model.row_upper.copy())
        self.columns = Bounds(model.lower.copy(), model.upper.copy())
        self.model, self.entries = model, _entries_of(model.A)
        m, n = model.A.shape
        self.live_rows, self.live_columns = np.ones(m, bool), np.ones(n, bool)
        self.linear = np.ones(n, bool) if model.Q is None else np.diff(model.Q.indptr) == 0
        # How large the terms moved into each row's bounds were, and so their rounding.
        self.moved = np.zeros(m)
        self.undo: list[Callable[[Solution], None]] = []
        self.solved_rows, self.solved_columns = np.zeros(m, bool), np.zeros(n, bool)
        # Bounds that columns took over, and from which columns or, after those, rows.
        self.inherited: list[tuple[Tightening, Indices]] = []

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.live_rows) + np.count_nonzero(self.live_columns))

    @property
    def has_shrunk(self) -> bool:
        return self.size < sum(self.entries.shape)

    def drop_rows(self, index: Indices) -> Entries:
        """Returns their entries."""
        self.live_rows[index] = False
        return (
            self._keep(self.live_rows[self.entries.i]) if index.size else self.entries.where(index)
        )

    def drop_columns(self, index: Indices) -> Entries:
        """Returns their entries."""
        self.live_columns[index] = False
        return self._keep(self.live_columns[self.entries.j])

    def _keep(self, stays: Mask) -> Entries:
        dropped, self.entries = self.entries.where(~stays), self.entries.where(stays)
        return dropped

    def add_entries(self, extra: Entries) -> None:
        """Adds to the entries that are there already. What cancels goes."""
        old, n = self.entries, self.c.size
        places = np.concatenate([old.i * n + old.j, extra.i * n + extra.j])
        order = places.argsort(kind="stable")
        places, terms = places[order], np.concatenate([old.a, extra.a])[order]
        firsts = np.flatnonzero(np.diff(places, prepend=-1))
        sums, sizes = np.add.reduceat(terms, firsts), np.add.reduceat(np.abs(terms), firsts)
        real = np.abs(sums) > 1e-13 * sizes
        i, j = np.divmod(places[firsts[real]], n)
        self.entries = Entries(i, j, sums[real], old.shape)

    def move_into_bounds(self, entries: Entries, x: Vector) -> None:
        """Takes the constant terms `entries`·x out of the rows."""
        terms = entries.a * x[entries.j]
        shift = entries.row_sums(terms)
        for side in self.rows:
            side -= shift
        self.moved += entries.row_sums(np.abs(terms))

    def fix(self, index: Indices, values: Vector) -> None:
        if not index.size:
            return
        x, cost, quadratic = np.zeros(self.c.size), self.c[index], self.Q
        x[index] = values
        dropped = self.drop_columns(index)
        self.move_into_bounds(dropped, x)
        self.offset += inner(cost, values)
        if quadratic is not None:
            pull = quadratic @ x
            self.c += pull
            self.offset += inner(pull, x) / 2

        def undo(solution: Solution) -> None:
            solution.x[index] = values
            solution.z[index] = cost - dropped.transposed_times(solution.y)[index]
            if quadratic is not None:  # Columns fixed earlier are still zero, and are in `cost`.
                solution.z[index] += (quadratic @ solution.x)[index]

        self.undo.append(undo)

    def reduced(self) -> Model:
        rows, columns, entries = self.live_rows, self.live_columns, self.entries
        if not self.has_shrunk:
            return self.model
        starts = np.append(0, entries.row_counts[rows].cumsum())
        renumbered = (columns.cumsum() - 1)[entries.j]
        matrix = sp.csr_array((entries.a, renumbered, starts), shape=(rows.sum(), columns.sum()))
        quadratic = self.Q if self.Q is None or columns.all() else self.Q[columns][:, columns]
        bounds = [side[rows] for side in self.rows] + [side[columns] for side in self.columns]
        return Model(self.c[columns], matrix, *bounds, quadratic, self.offset)  # type: ignore[call-arg]

    def restore(self, reduced: Solution) -> Solution:
        m, n = self.entries.shape
        solution = Solution(np.zeros(n), np.zeros(m), np.zeros(n))
        solution.x[self.live_columns], solution.z[self.live_columns] = reduced.x, reduced.z
        solution.y[self.live_rows] = reduced.y
        for undo in reversed(self.undo):
            undo(solution)
        return solution

    def restore_basis(self, reduced: Mask, x: Vector) -> Mask:
        """Which columns, and then which rows, are basic. A column that a row was solved for takes
        that row's place, and the other rows that are gone are basic. So it stays nonsingular.
        So it does if a column that rests on an inherited bound changes places with its source."""
        is_basic = np.append(self.solved_columns, ~self.solved_rows)
        is_basic[np.append(self.live_columns, self.live_rows)] = reduced
        for tightening, sources in reversed(self.inherited):
            for is_met in tightening.met_by(x):
                swaps = is_met & ~is_basic[tightening.target] & is_basic[sources]
                is_basic[tightening.target[swaps]], is_basic[sources[swaps]] = True, False
        return is_basic


def _entries_of(matrix: sp.csr_array) -> Entries:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return Entries(rows, matrix.indices.astype(np.intp), matrix.data, matrix.shape)


class Tightening:
    """Gives each `target` the bounds `offered` where they are tighter, and remembers whose won."""

    def __init__(self, bounds: Bounds, target: Indices, offered: Bounds) -> None:
        self.target, self.offered = target, offered
        before = bounds.at(target)
        np.maximum.at(bounds.lower, target, offered.lower)
        np.minimum.at(bounds.upper, target, offered.upper)
        lower, upper = bounds.at(target)
        self.set_lower = one_for_each(target, (offered.lower == lower) & (lower > before.lower))
        self.set_upper = one_for_each(target, (offered.upper == upper) & (upper < before.upper))

        width, size = upper - lower, np.minimum(np.abs(lower), np.abs(upper))
        if (width < -TOLERANCE * (1 + size)).any():
            raise NoOptimum
        closed = width < 1e-13 * size
        meeting = np.clip(lower, before.lower, before.upper)[closed]
        bounds.lower[target[closed]] = bounds.upper[target[closed]] = meeting

    def met_by(self, x: Vector) -> Iterator[Mask]:
        """The offers of a lower bound that won and that x rests on, and then those of an upper."""
        values = x[self.target]
        for has_won, bound in zip((self.set_lower, self.set_upper), self.offered, strict=True):
            yield has_won & (np.abs(values - bound) <= TOLERANCE * np.abs(values))

    def take_duals(self, duals: Vector) -> Vector:
        """Takes from `duals` those that belong to an offered bound. Returns one for each offer."""
        held = duals[self.target]
        taken = np.where(held > 0, self.set_lower, self.set_upper)
        duals[self.target[taken]] = 0.0
        return held * taken


def one_for_each(group: Indices, eligible: Mask) -> Mask:
    """Of the eligible members of each group, one."""
    members, chosen = np.flatnonzero(eligible), np.zeros(group.size, bool)
    holder = np.empty(group.max(initial=0) + 1, np.intp)
    holder[group[members]] = members
    chosen[holder[group[members]]] = True
    return chosen
