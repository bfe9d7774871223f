"""Vectors that are mostly zero, whose work is nearly in proportion to their nonzeros.

Each block of entries has a flag that says whether it was written to. A loop skips the other blocks,
and meets the nonzeros in order. So a triangular solve is hypersparse without a graph search.
"""

from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import Indices, Mask, Vector
from largeopt.linalg.kernels.csr import Csr
from largeopt.linalg.kernels.jit import subroutine

SHIFT = 5
BLOCK = 1 << SHIFT


class SparseVector(NamedTuple):
    values: Vector
    touched: Mask  # for each block
    places: Indices  # of the nonzeros, once `collect` has run. The last entry is their count.


def padded(size: int) -> int:
    """Whole blocks."""
    return -(-size // BLOCK) * BLOCK


def zeros(size: int) -> SparseVector:
    size = padded(size)
    return SparseVector(
        np.zeros(size), np.zeros(size // BLOCK, bool), np.zeros(size + 1, np.uint32)
    )


@subroutine
def add(v: SparseVector, i: int, value: float) -> None:
    v.values[i] += value
    v.touched[i >> SHIFT] = True


@subroutine
def add_line(v: SparseVector, factor: float, lines: Csr, line: int) -> None:
    starts, places, entries = lines
    values, touched = v.values, v.touched
    for k in range(starts[line], starts[line + 1]):
        values[places[k]] += factor * entries[k]
        touched[places[k] >> SHIFT] = True


@subroutine
def line_dot(lines: Csr, line: int, values: Vector) -> float:
    starts, places, entries = lines
    total = 0.0
    for k in range(starts[line], starts[line + 1]):
        total += entries[k] * values[places[k]]
    return total


@subroutine
def collect(v: SparseVector) -> None:
    """Lists the nonzeros, after the last write."""
    values, touched, places = v
    count = 0
    for block in range(touched.size):
        if touched[block]:
            touched[block] = False
            for i in range(np.uint32(block * BLOCK), np.uint32((block + 1) * BLOCK)):
                places[count] = i
                count += int(values[i] != 0)
    places[-1] = count


@subroutine
def nnz(v: SparseVector) -> int:
    return int(v.places[-1])


@subroutine
def clear(v: SparseVector) -> None:
    for i in v.places[: nnz(v)]:
        v.values[i] = 0.0
    v.places[-1] = 0
