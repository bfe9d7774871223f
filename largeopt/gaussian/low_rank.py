"""The leading eigenpairs of a semidefinite operator G, as many as its spectrum asks for.

Each product adds a row to F in the Nyström approximation FᵀF ≼ G. The directions are those of
Lanczos steps on what is left of G, from random starts. If no eigenvalue over ε is left, then
(I + FᵀF)⁻¹ is above (I + G)⁻¹ in every direction, by a share of at most ε.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg

from largeopt.core.problem import FEW
from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.memory import available_memory
from largeopt.linalg.operators import Operator

NEGLIGIBLE, NEGLIGIBLE_IF_FEW = 1e-2, 1e-9  # values of ε
ROUNDED = 1e-13  # of the largest eigenvalue
CONFIRMATIONS = 4  # steps in a row that find nothing. The last three are from a new start.
MOST_ROWS, MOST_BYTES = 5000, 4e9
CHUNK = 1 << 14  # columns that are rotated at a time


class Eigenpairs(NamedTuple):
    values: Vector  # the largest first
    vectors: Matrix  # in rows


def no_eigenpairs(size: int) -> Eigenpairs:
    return Eigenpairs(np.zeros(0), np.zeros((0, size)))


def leading_eigenpairs(matrix: Operator, rank: int | None = None) -> Eigenpairs:
    """At most `rank` of them, if that is given."""
    size = matrix.shape[0]
    negligible = NEGLIGIBLE_IF_FEW if rank or size <= FEW else NEGLIGIBLE
    room = min(MOST_ROWS, min(MOST_BYTES, available_memory() / 2) / (8 * size))
    factor, left = _nystrom(matrix, negligible, int(min(size, 2 * rank + 10 if rank else room)))
    if left and not rank:
        warnings.warn(
            f"The data inform more than the {len(factor)} directions for which there is room. "
            f"Variances may be too large, by a factor of up to about {1 + left:.3g}.",
            RuntimeWarning,
            stacklevel=2,
        )
    values, vectors = _decomposed(factor)
    count = min(np.count_nonzero(values > negligible), rank or size)
    return Eigenpairs(values[:count], vectors[:count])


def _nystrom(matrix: Operator, negligible: float, most: int) -> tuple[Matrix, float]:
    """F, and about the largest eigenvalue that is left if it ran out of rows."""
    size, rng = matrix.shape[0], np.random.default_rng(0)
    factor, found = np.empty((most, size)), list[float]()  # Unused rows take no memory.
    direction, idle, largest = rng.normal(size=size), 0, 0.0
    while idle < CONFIRMATIONS and len(found) < most:
        direction /= np.linalg.norm(direction)
        rows, image = factor[: len(found)], matrix.times(direction)
        if not np.isfinite(image).all():
            raise ValueError("there is no posterior: a product with the Hessian is not finite")
        largest = max(largest, float(np.linalg.norm(image)))
        image -= (rows @ direction) @ rows
        pivot, strength = float(direction @ image), 0.0
        if pivot > ROUNDED * largest / math.sqrt(size):
            factor[len(found)], strength = image / math.sqrt(pivot), float(image @ image) / pivot
            found.append(strength)
        idle = 0 if strength > max(negligible, ROUNDED * largest) else idle + 1
        direction = image - pivot * direction
        if idle == 1 or not strength or np.linalg.norm(direction) <= 1e-6 * pivot:
            direction = rng.normal(size=size)
    is_cut_short = not idle and len(found) < size
    return factor[: len(found)], max(found[-CONFIRMATIONS:]) if is_cut_short else 0.0


def _decomposed(factor: Matrix) -> Eigenpairs:
    """Of FᵀF, in the memory of F."""
    if not len(factor):
        return no_eigenpairs(factor.shape[1])
    basis, triangle = scipy.linalg.qr(factor.T, True, mode="economic", check_finite=False)
    rotation, roots, _ = np.linalg.svd(triangle)
    for first in range(0, len(basis), CHUNK):
        basis[first : first + CHUNK] = basis[first : first + CHUNK] @ rotation
    return Eigenpairs(np.square(roots), basis.T)
