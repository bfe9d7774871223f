"""How long a step can be, and which variable stops it."""

from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import Indices, Vector
from largeopt.linalg.kernels.jit import subroutine
from largeopt.lp.simplex.sparse_vector import SparseVector, nnz
from largeopt.lp.simplex.tableau import Variables

STABLE = 0.1  # A long step is cut short for a pivot this share of the largest that it passes.


class Breakpoints(NamedTuple):
    """A step uses up each one's room at its rate, which is positive."""

    places: Indices
    rooms: Vector
    rates: Vector


def no_breakpoints(size: int) -> Breakpoints:
    return Breakpoints(np.empty(size + 1, np.int64), np.empty(size + 1), np.empty(size + 1))


@subroutine
def primal_breakpoints(
    b: Breakpoints, v: Variables, basic: Indices, column: SparseVector, sign: float, least: float
) -> int:
    """The pivots whose variables near a bound as the entering one moves by `sign`. Counts them."""
    count = 0
    for i in column.places[: nnz(column)]:
        j, fall = basic[i], sign * column.values[i]
        room = v.x[j] - v.lower[j] if fall > 0 else v.upper[j] - v.x[j]
        b.places[count], b.rooms[count], b.rates[count] = i, room, abs(fall)
        count += int((abs(fall) > least) & (room < np.inf))
    return count


@subroutine
def dual_breakpoints(
    b: Breakpoints, v: Variables, row: SparseVector, sign: float, least: float
) -> int:
    """The variables whose reduced costs near the wrong sign as z moves by −`sign`·row."""
    count = 0
    for j in row.places[: nnz(row)]:
        fall = sign * row.values[j]
        may_move = v.x[j] < v.upper[j] if fall > 0 else v.x[j] > v.lower[j]
        b.places[count], b.rates[count] = j, abs(fall)
        b.rooms[count] = v.z[j] if fall > 0 else -v.z[j]
        count += int((abs(fall) > least) & may_move & (not v.is_basic[j]))
    return count


@subroutine
def harris(b: Breakpoints, begin: int, end: int, slack: float, longest: float) -> int:
    """Harris (1973): the largest pivot among those met before any is overstepped by `slack`.

    Returns −1 if a step of `longest` oversteps none by that much.
    """
    limit, chosen, largest = longest, -1, 0.0
    for k in range(begin, end):
        if max(b.rooms[k] + slack, 0.0) < limit * b.rates[k]:
            limit, chosen = max(b.rooms[k] + slack, 0.0) / b.rates[k], k
    if chosen >= 0:
        for k in range(begin, end):
            if b.rates[k] > largest and (b.rooms[k] <= limit * b.rates[k] or k == chosen):
                chosen, largest = k, b.rates[k]
    return chosen


@subroutine
def bound_flipping(
    b: Breakpoints, count: int, v: Variables, slope: float, slack: float
) -> tuple[int, int]:
    """The long step of the dual method (Fourer 1994), which passes boxed variables for as long as
    the dual objective rises. Returns how many it may pass, which come first, and who stops it."""
    limit = np.inf
    for k in range(count):
        if _loss(b, k, v) >= slope and b.rooms[k] < limit * b.rates[k]:
            limit = b.rooms[k] / b.rates[k]
    passed, end = 0, _partition(b, 0, count, limit)
    while passed < end:  # a weighted median
        middle = (passed + end) // 2
        ratio = b.rooms[middle] / b.rates[middle]
        _swap(b, middle, passed)
        split = _partition(b, passed + 1, end, ratio)
        _swap(b, passed, split - 1)
        loss = 0.0
        for k in range(passed, split - 1):
            loss += _loss(b, k, v)
        left = slope - loss - _loss(b, split - 1, v)
        if loss >= slope:
            end = split - 1
        elif left > 0:
            passed, slope = split, left
        else:
            passed = end = split - 1

    chosen, stable = harris(b, passed, count, slack, np.inf), 0.0
    for k in range(passed):
        stable = max(stable, STABLE * min(b.rates[k], 1.0))
    if chosen >= 0 and b.rates[chosen] < stable:
        furthest = -np.inf
        for k in range(passed):
            if b.rates[k] >= stable and b.rooms[k] > furthest * b.rates[k]:
                chosen, furthest = k, b.rooms[k] / b.rates[k]
    return passed, chosen


@subroutine
def _loss(b: Breakpoints, k: int, v: Variables) -> float:
    """Of the slope, on passing."""
    return float(b.rates[k] * (v.upper[b.places[k]] - v.lower[b.places[k]]))


@subroutine
def _partition(b: Breakpoints, begin: int, end: int, ratio: float) -> int:
    """Puts those that are met before `ratio` first, and returns where they end."""
    for k in range(begin, end):
        own = b.rooms[k] / b.rates[k]
        if own < ratio:
            _swap(b, k, begin)
            begin += 1
    return begin


@subroutine
def _swap(b: Breakpoints, i: int, k: int) -> None:
    b.places[i], b.places[k] = b.places[k], b.places[i]
    b.rooms[i], b.rooms[k] = b.rooms[k], b.rooms[i]
    b.rates[i], b.rates[k] = b.rates[k], b.rates[i]
