"""Kernels on the rows of an m × n array of curvature pairs.

They go tile by tile, so that a row which is needed twice comes from the cache the second time.
"""

import numpy as np

from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.threads import Span, kernel

TILE = np.uint64(1024)


@kernel
def record_pair(
    span: Span, x0: Vector, x1: Vector, g0: Vector, g1: Vector, slot: int, S: Matrix, Y: Matrix
) -> tuple[Vector, Vector, float]:
    """Writes s = x₁ − x₀ and y = g₁ − g₀ into row `slot`. Returns Sg₁, Sy and y·y."""
    Sg, Sy, yy = np.zeros(len(S)), np.zeros(len(S)), 0.0
    s, y = S[slot], Y[slot]
    for start in range(span[0], span[1], TILE):
        stop = min(start + TILE, span[1])
        for i in range(start, stop):
            s[i] = x1[i] - x0[i]
            y[i] = difference = g1[i] - g0[i]
            yy += difference * difference
        for j in range(len(S)):
            row, with_g, with_y = S[j], 0.0, 0.0
            for i in range(start, stop):
                with_g += row[i] * g1[i]
                with_y += row[i] * y[i]
            Sg[j] += with_g
            Sy[j] += with_y
    return Sg, Sy, yy


@kernel
def combine_and_project(
    span: Span, scale: float, v: Vector, weights: Vector, rows: Matrix, onto: Matrix, out: Vector
) -> Vector:
    """out = scale·v + rowsᵀ·weights. Returns onto·out."""
    projections = np.zeros(len(onto))
    for start in range(span[0], span[1], TILE):
        stop = min(start + TILE, span[1])
        for i in range(start, stop):
            out[i] = scale * v[i]
        for j in range(len(rows)):
            row, weight = rows[j], weights[j]
            for i in range(start, stop):
                out[i] += weight * row[i]
        for j in range(len(onto)):
            row, total = onto[j], 0.0
            for i in range(start, stop):
                total += row[i] * out[i]
            projections[j] += total
    return projections
