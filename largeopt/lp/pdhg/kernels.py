"""The halves of an iteration, each in one pass over its matrix and its vectors.

With T for a step of PDHG, an iteration is z ← share·(2Tz − z) + (1 − share)·anchor.
"""

from typing import TypeAlias

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.linalg.kernels.csr import Csr, multiply_add
from largeopt.linalg.kernels.jit import in_place, inlined
from largeopt.linalg.kernels.threads import Span, in_order_kernel

# The lower and upper bounds, the step sizes, the anchor and the iterate.
Block: TypeAlias = tuple[Vector, Vector, Vector, Vector, Vector]

NO_ENTRIES: Csr = np.zeros(0, np.uint32), np.zeros(0, np.uint32), np.zeros(0)

# Products are taken so many at a time. They are still in the cache for the loop that vectorises.
_CHUNK = np.uint64(256)
_ZERO, _ONE, _TWO, _THREE, _FOUR = np.arange(5, dtype=np.uint64)


@inlined
def _products(matrix: Csr, first: np.uint64, end: np.uint64, x: Vector, out: Vector) -> None:
    """An LP has lines of two entries and of thousands. Four sums at once suit the long ones, where
    each addition would wait for the last."""
    starts, places, values = matrix
    if not starts.size:
        return
    k = np.uint64(starts[first])
    for i in range(first, end):
        stop, total = np.uint64(starts[i + _ONE]), 0.0
        if k + _FOUR <= stop:
            b = c = d = 0.0
            while k + _FOUR <= stop:
                total += values[k] * x[places[k]]
                b += values[k + _ONE] * x[places[k + _ONE]]
                c += values[k + _TWO] * x[places[k + _TWO]]
                d += values[k + _THREE] * x[places[k + _THREE]]
                k += _FOUR
            total = (total + b) + (c + d)
        if (stop - k) & _TWO:
            total += values[k] * x[places[k]] + values[k + _ONE] * x[places[k + _ONE]]
            k += _TWO
        if k < stop:
            total += values[k] * x[places[k]]
        out[i], k = total, stop


@inlined
def _add_columns(by_column: Csr, first: np.uint64, end: np.uint64, x: Vector, out: Vector) -> None:
    starts, places, values = by_column
    for j in range(first, end):
        weight = x[j]
        if weight:
            for k in range(starts[j], starts[j + _ONE]):
                out[places[k]] += values[k] * weight


@in_order_kernel
def multiply(span: Span, matrix: Csr, x: Vector, out: Vector) -> None:
    _products(matrix, span[0], span[1], x, out)


@in_order_kernel
def primal_step(
    span: Span,
    by_column: Csr,
    y: Vector,
    cost: Vector,
    block: Block,
    share: float,
    out: Vector,
    ax: Vector,
) -> None:
    """x⁺ = clip(x − τ(cost − Aᵀy)), and out = 2x⁺ − x. With no entries, `out` comes with Aᵀy.

    Unless `ax` is empty, these columns' share of A·out is added to it.
    """
    lower, upper, steps, anchor, x = block
    first = span[0]
    while first < span[1]:
        end = first + _CHUNK if first + _CHUNK < span[1] else span[1]
        _products(by_column, first, end, y, out)
        for j in range(first, end):
            new = x[j] - steps[j] * (cost[j] - out[j])
            new = lower[j] if new < lower[j] else new
            new = upper[j] if new > upper[j] else new
            out[j] = reflected = 2 * new - x[j]
            x[j] = share * reflected + (1 - share) * anchor[j]
        if ax.size:
            _add_columns(by_column, first, end, out, ax)
        first = end


@in_order_kernel
def dual_step(span: Span, by_row: Csr, x: Vector, block: Block, share: float, ax: Vector) -> None:
    """y⁺ = y + σ(b − Ax) for the bound b that gives it the right sign, or else zero.

    With no entries, `ax` comes with Ax.
    """
    lower, upper, steps, anchor, y = block
    first = span[0]
    while first < span[1]:
        end = first + _CHUNK if first + _CHUNK < span[1] else span[1]
        _products(by_row, first, end, x, ax)
        for i in range(first, end):
            up, down = y[i] + steps[i] * (lower[i] - ax[i]), y[i] + steps[i] * (upper[i] - ax[i])
            new = (up if up > 0 else 0.0) + (down if down < 0 else 0.0)
            y[i] = share * (2 * new - y[i]) + (1 - share) * anchor[i]
        first = end


@in_order_kernel
def quadratic_step(
    span: Span, x: Vector, step: float, anchor: Vector, w: Vector, share: float
) -> None:
    """w⁺ = (w + s·x) / (1 + s)."""
    pull = 2 * step / (1 + step)
    for j in range(*span):
        w[j] = share * (w[j] + pull * (x[j] - w[j])) + (1 - share) * anchor[j]


@in_place
def iterate(
    matrices: tuple[Csr, Csr, Csr],
    c: Vector,
    columns: Block,
    rows: Block,
    quadratic: tuple[float, Vector, Vector],
    shares: Vector,
    scratch: tuple[Vector, Vector, Vector],
) -> None:
    """An iteration for each share, on one thread. For a small model, Python would be too slow."""
    (by_row, by_column, q), (step, anchor, w), (reflected, ax, cost) = matrices, quadratic, scratch
    each_column, each_row = (_ZERO, np.uint64(c.size)), (_ZERO, np.uint64(ax.size))
    for share in shares:
        if w.size:
            multiply_add(each_column, c, 1.0, q, w, cost)
        primal_step(each_column, by_column, rows[4], cost, columns, share, reflected, ax[:0])
        dual_step(each_row, by_row, reflected, rows, share, ax)
        if w.size:
            quadratic_step(each_column, reflected, step, anchor, w, share)
