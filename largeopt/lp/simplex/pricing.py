"""The largest of many merits, few of which change at a time."""

from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.linalg.kernels.jit import subroutine
from largeopt.lp.simplex.sparse_vector import BLOCK, SHIFT, padded


class Merits(NamedTuple):
    values: Vector
    maxima: Vector  # of each block, or −1 if it has been written to since


def no_merits(size: int) -> Merits:
    return Merits(np.zeros(padded(size)), np.zeros(padded(size) // BLOCK))


@subroutine
def rate(merits: Merits, i: int, infeasibility: float, tolerance: float, weight: float) -> None:
    """Steepest edge: `weight` is the square of the edge's length."""
    merits.values[i] = infeasibility * infeasibility / weight if infeasibility > tolerance else 0.0
    merits.maxima[i >> SHIFT] = -1.0


@subroutine
def best(merits: Merits) -> int:
    """−1 if none is positive."""
    (values, maxima), first, most = merits, -1, 0.0
    for block in range(maxima.size):
        if maxima[block] < 0:
            largest = 0.0
            for i in range(np.uint32(block * BLOCK), np.uint32((block + 1) * BLOCK)):
                largest = values[i] if values[i] > largest else largest
            maxima[block] = largest
        if maxima[block] > most:
            first, most = block * BLOCK, maxima[block]
    while first >= 0 and values[first] != most:
        first += 1
    return first
