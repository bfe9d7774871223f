"""Rules that remove rows."""

import numpy as np

from largeopt.linalg.arrays import Mask, Vector
from largeopt.lp.model import Solution
from largeopt.lp.presolve.reduction import (
    TOLERANCE,
    Bounds,
    Entries,
    NoOptimum,
    Reduction,
    Tightening,
)

ROUNDING = 1e-13


def empty(model: Reduction) -> None:
    rows = np.flatnonzero(model.live_rows & (model.entries.row_counts == 0))
    (lower, upper), slack = model.rows.at(rows), TOLERANCE * (1 + model.moved[rows])
    if ((lower > slack) | (upper < -slack)).any():
        raise NoOptimum
    model.live_rows[rows] = False


def singletons(model: Reduction) -> None:
    """A row with one entry is a bound on its column."""
    if not (lonely := model.entries.row_counts == 1).any():
        return
    single = model.entries.where(lonely[model.entries.i])
    tightening = Tightening(model.columns, single.j, model.rows.at(single.i).mapped(1 / single.a))
    model.inherited.append((tightening, model.c.size + single.i))
    model.drop_rows(single.i)

    def undo(solution: Solution) -> None:
        solution.y[single.i] = tightening.take_duals(solution.z) / single.a

    model.undo.append(undo)


def activity(entries: Entries, columns: Bounds) -> Bounds:
    """The least and the most that each row can be within the bounds of its columns."""
    least, most = columns.at(entries.j).mapped(entries.a)
    return Bounds(entries.row_sums(least), entries.row_sums(most))


def redundant_and_forcing(model: Reduction) -> None:
    """A row that cannot be broken goes. One that can only just be met fixes all its columns."""
    empty(model)
    (least, most), (lower, upper) = activity(model.entries, model.columns), model.rows
    live = model.live_rows
    # How far each side is from being impossible to meet.
    rooms, sizes = (upper - least, most - lower), (_size(model, upper), _size(model, lower))
    if any(
        (live & (room < -TOLERANCE * (1 + size))).any()
        for room, size in zip(rooms, sizes, strict=True)
    ):
        raise NoOptimum
    redundant = live & (least >= lower) & (most <= upper)
    model.drop_rows(np.flatnonzero(redundant))
    for sign, room, size in zip((-1.0, 1.0), rooms, sizes, strict=True):
        if (forcing := model.live_rows & (room <= ROUNDING * size)).any():
            _force(model, forcing, sign)


def _size(model: Reduction, side: Vector) -> Vector:
    return model.moved + np.abs(side, where=np.isfinite(side), out=np.zeros_like(side))


def _force(model: Reduction, forcing: Mask, sign: float) -> None:
    """Rows that need their most (sign +1) or their least (−1). They are left empty."""
    forced = model.entries.where(forcing[model.entries.i])
    lower, upper = model.columns.at(forced.j)
    columns, first = np.unique(forced.j, return_index=True)

    def undo(solution: Solution) -> None:
        """The least dual of the row's sign that gives each column's dual the sign of its bound."""
        size = np.zeros(forcing.size)
        np.maximum.at(size, forced.i, sign * solution.z[forced.j] / forced.a)
        solution.y[:] += sign * size
        solution.z[:] -= forced.transposed_times(sign * size)

    model.undo.append(undo)
    model.fix(columns, np.where(sign * forced.a > 0, upper, lower)[first])
