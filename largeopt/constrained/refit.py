"""A small positive definite Hessian, built from the last steps over a diagonal that they suggest.

Building it anew each time lets the diagonal follow the problem, where updates would keep the first
guess for ever in the directions that have not been tried.
"""

from contextlib import suppress

import numpy as np

from largeopt.descent.quasi_newton.dense import by_exchange, by_rank_one
from largeopt.descent.quasi_newton.secants import FADING, diagonal_power
from largeopt.linalg.arrays import Matrix, Vector

Pair = tuple[Vector, Vector]  # a step s, and the change y of the gradient

DAMPED = 0.2  # Powell: s·y is raised to this share of s·Bs.
CURVED, CLEARLY_CURVED = 1e-8, 1e-2  # cosines of s and y
UNMOVED = 1e-4  # An entry that has had less part in the steps gets the scale of the whole.
RANK_ONE_RANGE = 5.0


def damped(s: Vector, y: Vector, image: Vector) -> Vector:
    """`image` is Bs."""
    square = s @ image
    if s @ y >= DAMPED * square:
        return y
    return np.asarray(image + (1 - DAMPED) * square / (square - s @ y) * (y - image))


def refitted(pairs: list[Pair], sizes: Vector, scale: float) -> Matrix | None:
    """`sizes` are of the entries of x, and `scale` is the curvature to assume if none is seen."""
    with np.errstate(all="ignore"):
        diagonal = _diagonal(pairs, sizes, scale)
        roots, matrix = np.sqrt(diagonal), np.eye(sizes.size)
        for s, y in pairs:
            _take_in(matrix, s * roots, y / roots)
        matrix *= np.outer(roots, roots)
    return matrix if np.isfinite(matrix).all() else None


def _cosine(s: Vector, y: Vector) -> float:
    return float(s @ y / np.sqrt(s @ s) / np.sqrt(y @ y))


def _diagonal(pairs: list[Pair], sizes: Vector, scale: float) -> Vector:
    curved = [(s / sizes, y * sizes) for s, y in pairs if _cosine(s, y) > CURVED]
    if not curved:
        return scale / sizes**2
    S, Y = np.square(np.swapaxes(curved, 0, 1))
    shares = FADING ** np.arange(len(S))[::-1] / np.sqrt(S.sum(axis=1) * Y.sum(axis=1))
    below, above = (total + UNMOVED * total.mean() for total in (shares @ S, shares @ Y))
    shape = (above / below) ** diagonal_power(len(S))
    return np.asarray(np.sqrt(Y[-1] @ (1 / shape) / (S[-1] @ shape)) * shape / sizes**2)


def _take_in(matrix: Matrix, s: Vector, y: Vector) -> None:
    """By SR1, which learns faster, if it changes the determinant much as BFGS would."""
    image = matrix @ s
    if not (square := s @ image) > 0:
        return None
    miss, by_bfgs = y - image, max(float(s @ y / square), DAMPED)
    with suppress(np.linalg.LinAlgError):
        change = (1 + miss @ np.linalg.solve(matrix, miss) / (miss @ s)) / by_bfgs
        if 1 / RANK_ONE_RANGE < change < RANK_ONE_RANGE:
            return by_rank_one(matrix, s, y)
    return by_exchange(matrix, s, y if _cosine(s, y) > CLEARLY_CURVED else damped(s, y, image))
