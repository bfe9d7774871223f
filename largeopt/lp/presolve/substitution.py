"""Rules that solve a row for one of its columns, which removes both."""

import numpy as np

from largeopt.linalg.arrays import Indices, Mask, Vector, inner, scattered
from largeopt.lp.model import Solution
from largeopt.lp.presolve.reduction import (
    Bounds,
    Entries,
    Reduction,
    Tightening,
    one_for_each,
)

SMALLEST_PIVOT = 1e-2  # beside the mean entry of its row
MOST_FILL = 10  # entries that one substitution may add


def implied_free(model: Reduction) -> None:
    """A column whose row already keeps it within its bounds has no need of them.

    The row must be an equation, unless the column has no other entry: then the cost says which side
    of the row holds.
    """
    entries, rows = model.entries, model.rows
    others, across = entries.column_counts[entries.j] - 1, entries.row_counts[entries.i] - 1
    fill = others * across - others - across
    at = np.flatnonzero(
        (fill <= MOST_FILL)
        & ((rows.lower == rows.upper)[entries.i] | (others == 0))
        & model.linear[entries.j]
    )
    pivots = entries.where(at)
    dual, (lower, upper) = model.c[pivots.j] / pivots.a, rows.at(pivots.i)
    side = np.where((dual > 0) | ((dual == 0) & np.isfinite(lower)), lower, upper)
    usable = np.isfinite(side) & _is_stable(entries, pivots)
    implied = _activity_without(model, pivots).mapped(-1 / pivots.a, -np.where(usable, side, 0.0))
    own = model.columns.at(pivots.j)
    usable &= (implied.lower >= own.lower) & (implied.upper <= own.upper)
    if usable.any():
        pivots, side = pivots.where(usable), side[usable]
        chosen = _independent(entries, pivots, fill[at[usable]])
        _substitute(model, pivots.where(chosen), side[chosen])


def doubleton_equations(model: Reduction) -> None:
    """With a x + b x' = r, x' takes over the bounds of x."""
    entries = model.entries
    rows = np.flatnonzero((entries.row_counts == 2) & (model.rows.lower == model.rows.upper))
    if not rows.size:
        return
    first = entries.row_counts.cumsum()[rows] - 2
    length = np.where(model.linear, entries.column_counts, np.inf)
    swap = length[entries.j[first + 1]] < length[entries.j[first]]
    gone, kept = entries.where(first + swap), entries.where(first + ~swap)
    ratio = np.abs(gone.a / kept.a)
    safe = np.flatnonzero(
        model.linear[gone.j] & (np.minimum(ratio, 1 / ratio) >= SMALLEST_PIVOT / 10)
    )
    if not safe.size:
        return
    chosen = safe[_independent(entries, gone.where(safe), np.zeros(safe.size, int))]
    gone, kept = gone.where(chosen), kept.where(chosen)
    side, slope = model.rows.lower[gone.i], -kept.a / gone.a
    offered = model.columns.at(gone.j).mapped(1 / slope, -side / gone.a)
    tightening = Tightening(model.columns, kept.j, offered)
    model.inherited.append((tightening, gone.j))
    _substitute(model, gone, side)

    def undo(solution: Solution) -> None:
        solution.z[gone.j] = tightening.take_duals(solution.z) / slope

    model.undo.append(undo)


def _is_stable(entries: Entries, pivots: Entries) -> Mask:
    mean = entries.row_sums(np.abs(entries.a))[pivots.i] / entries.row_counts[pivots.i]
    stable: Mask = np.abs(pivots.a) >= SMALLEST_PIVOT * mean
    return stable


def _activity_without(model: Reduction, pivots: Entries) -> Bounds:
    """The least and the most that the rest of each pivot's row can be."""
    entries, sides = model.entries, []
    own_terms = model.columns.at(pivots.j).mapped(pivots.a)
    all_terms = model.columns.at(entries.j).mapped(entries.a)
    for terms, own, unbounded in zip(all_terms, own_terms, (-np.inf, np.inf), strict=True):
        endless, own_endless = terms == unbounded, own == unbounded
        terms[endless], own[own_endless] = 0.0, 0.0
        rest = entries.row_sums(terms)[pivots.i] - own
        # Taking away a huge term leaves only its rounding.
        unknown = (entries.row_sums(endless)[pivots.i] > own_endless) | (
            np.abs(own) > 1e6 * (1 + np.abs(rest))
        )
        sides.append(np.where(unknown, unbounded, rest))
    return Bounds(*sides)


def _independent(entries: Entries, pivots: Entries, fill: Indices) -> Indices:
    """Pivots none of whose rows holds the column of another. Of two that clash, less fill wins."""
    rank = MOST_FILL - np.maximum(fill, -2) + scattered(fill.size)
    m, n = entries.shape
    best_in_row, best_in_column = np.zeros(m), np.zeros(n)
    np.maximum.at(best_in_row, pivots.i, rank)
    best = np.flatnonzero(one_for_each(pivots.i, rank == best_in_row[pivots.i]))
    pivots, rank = pivots.where(best), rank[best]
    np.maximum.at(best_in_column, pivots.j, rank)
    rival_of_row, rival_of_column = np.zeros(m), np.zeros(n)
    np.maximum.at(rival_of_row, entries.i, best_in_column[entries.j])
    np.maximum.at(rival_of_column, entries.j, best_in_row[entries.i])
    wins: Mask = (rank == rival_of_row[pivots.i]) & (rank == rival_of_column[pivots.j])
    return best[wins]


def _substitute(model: Reduction, pivots: Entries, side: Vector) -> None:
    """Puts x_j = (side − the rest of row i) / a wherever x_j occurs."""
    m, n = model.entries.shape
    cost, y, x, row_of = model.c[pivots.j], np.zeros(m), np.zeros(n), np.empty(n, np.intp)
    y[pivots.i], x[pivots.j], row_of[pivots.j] = cost / pivots.a, side / pivots.a, pivots.i
    pivot_of = np.empty(n)
    pivot_of[pivots.j] = pivots.a

    model.solved_rows[pivots.i] = model.solved_columns[pivots.j] = True
    rows = model.drop_rows(pivots.i)
    columns = model.drop_columns(pivots.j)
    rest = rows.where(model.live_columns[rows.j])
    change = rest.transposed_times(y)
    model.c -= change
    # A cost that cancels must become zero: its sign can decide whether the model is bounded.
    model.c[np.abs(model.c) <= 1e-14 * np.abs(change)] = 0.0
    model.offset += inner(y[pivots.i], side)
    if columns.a.size:
        model.move_into_bounds(columns, x)
        factors = -columns.a / pivot_of[columns.j]
        model.add_entries(rest.copies(row_of[columns.j], columns.i, factors))

    def undo(solution: Solution) -> None:
        x, y, z = solution
        x[pivots.j] = (side - rest.times(x)[pivots.i]) / pivots.a
        y[pivots.i] = (cost - columns.transposed_times(y)[pivots.j] - z[pivots.j]) / pivots.a

    model.undo.append(undo)
