"""Kernels on the rows of an m × n array of curvature pairs, and on their m × m matrix R⁻¹."""

import numpy as np

from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.kernels.jit import inlined, small
from largeopt.linalg.kernels.threads import Span, kernel, tallying_kernel
from largeopt.linalg.kernels.vectors import sums_in_order

TILE = np.uint64(1024)


@kernel
def record_pair(
    span: Span, x0: Vector, x1: Vector, g0: Vector, g1: Vector, bounded: bool, s: Vector, y: Vector
) -> tuple[float, float]:
    """s = x₁ − x₀ and y = g₁ − g₀. Returns s·y and y·y."""
    sy = yy = 0.0
    for i in range(*span):
        s[i] = step = x1[i] - x0[i]
        y[i] = change = 0.0 if bounded & (step == 0) else g1[i] - g0[i]
        sy += step * change
        yy += change * change
    return sy, yy


@tallying_kernel
def combine_and_project(
    span: Span,
    scale: float,
    weights: Vector,
    rows: Matrix,
    v: Vector,
    out: Vector,
    onto: Matrix,
    sums: Vector,
) -> None:
    """out = scale·v + rowsᵀ·weights, then sums += onto·out. With no rows, `out` is only read.

    It goes tile by tile, so that a row which is needed twice comes from the cache the second time,
    and takes four rows at once, because one stream alone does not keep the memory busy.
    """
    start, end = span
    while start < end:
        stop = start + TILE if start + TILE < end else end
        if weights.size:
            for i in range(start, stop):
                out[i] = scale * v[i]
        for a in range(0, weights.size, 4):
            b, c, d = _three_after(a, weights.size)
            wa, wb = weights[a], weights[b] * (b > a)
            wc, wd = weights[c] * (c > b), weights[d] * (d > c)
            for i in range(start, stop):
                out[i] += wa * rows[a, i] + wb * rows[b, i] + wc * rows[c, i] + wd * rows[d, i]
        for a in range(0, sums.size, 4):
            b, c, d = _three_after(a, sums.size)
            sum_a, sum_b, sum_c, sum_d = sums[a], sums[b], sums[c], sums[d]
            for i in range(start, stop):
                sum_a += onto[a, i] * out[i]
                sum_b += onto[b, i] * out[i]
                sum_c += onto[c, i] * out[i]
                sum_d += onto[d, i] * out[i]
            sums[a], sums[b], sums[c], sums[d] = sum_a, sum_b, sum_c, sum_d
        start = stop


@inlined
def _three_after(a: int, count: int) -> tuple[int, int, int]:
    """The next three rows. The last row stands in for those that do not exist."""
    b = a + (a + 1 < count)
    c = b + (b + 1 < count)
    return b, c, c + (c + 1 < count)


@small
def replace_pair(R_inverse: Matrix, slot: int, Sy: Vector, pivot: float) -> None:
    """Drops the oldest pair, in `slot`, and adds a newest with 1/s·y = `pivot`.

    R is triangular, so dropping its first row and column drops those of its inverse.
    """
    for i in range(len(R_inverse)):
        R_inverse[slot, i] = R_inverse[i, slot] = 0.0
    for i in range(Sy.size):
        total = 0.0
        for j in range(Sy.size):
            total += R_inverse[i, j] * Sy[j]
        R_inverse[i, slot] = -pivot * total
    R_inverse[slot, slot] = pivot


@small
def weights_of_y(R_inverse: Matrix, Sg: Vector, a: Vector) -> None:
    """a = −R⁻¹Sg."""
    for i in range(a.size):
        a[i] = 0.0
        for j in range(a.size):
            a[i] -= R_inverse[i, j] * Sg[j]


@small
def weights_of_s(
    R_inverse: Matrix, D: Vector, a: Vector, gamma: float, Yr: Vector, b: Vector
) -> None:
    """b = R⁻ᵀ(Da + γYr)."""
    for j in range(b.size):
        b[j] = 0.0
        for i in range(b.size):
            b[j] += R_inverse[i, j] * (D[i] * a[i] + gamma * Yr[i])


# The same in NumPy, for use until they are compiled.


@record_pair.in_numpy
def _record_pair(
    span: Span, x0: Vector, x1: Vector, g0: Vector, g1: Vector, bounded: bool, s: Vector, y: Vector
) -> tuple[float, float]:
    s[:] = x1 - x0
    y[:] = np.where(s == 0, 0.0, g1 - g0) if bounded else g1 - g0
    return float(sums_in_order(s * y)), float(sums_in_order(y * y))


@combine_and_project.in_numpy
def _combine_and_project(
    span: Span,
    scale: float,
    weights: Vector,
    rows: Matrix,
    v: Vector,
    out: Vector,
    onto: Matrix,
    sums: Vector,
) -> None:
    if count := weights.size:
        terms = np.zeros((count + -count % 4, v.size))
        np.multiply(weights[:, None], rows[:count], out=terms[:count])
        fours = terms[::4] + terms[1::4] + terms[2::4] + terms[3::4]
        fours[0] += scale * v
        out[:] = np.add.accumulate(fours)[-1]
    sums += sums_in_order(onto[: sums.size] * out)


@replace_pair.in_numpy
def _replace_pair(R_inverse: Matrix, slot: int, Sy: Vector, pivot: float) -> None:
    R_inverse[slot] = R_inverse[:, slot] = 0.0
    R_inverse[: Sy.size, slot] = -pivot * sums_in_order(R_inverse[: Sy.size, : Sy.size] * Sy)
    R_inverse[slot, slot] = pivot


@weights_of_y.in_numpy
def _weights_of_y(R_inverse: Matrix, Sg: Vector, a: Vector) -> None:
    a[:] = sums_in_order(R_inverse[: a.size, : a.size] * -Sg[: a.size])


@weights_of_s.in_numpy
def _weights_of_s(
    R_inverse: Matrix, D: Vector, a: Vector, gamma: float, Yr: Vector, b: Vector
) -> None:
    b[:] = sums_in_order(R_inverse[: b.size, : b.size].T * (D[: b.size] * a + gamma * Yr))
