"""The Lanczos process, in three vectors and without reorthogonalisation, and a step of that."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from largeopt.linalg.arrays import EPS, Matrix, Vector
from largeopt.linalg.operators import Operator
from largeopt.linalg.spaces.space import Space

MISS_CHANCE = 1e-4


class Spectrum(NamedTuple):
    """What some steps from a random vector have shown of a symmetric matrix."""

    ritz_values: Vector  # in order. They lie within the spectrum.
    betas: Vector
    size: int

    def lies_to_one_side_of(self, shift: float) -> bool:
        """An eigenvalue on the far side would keep its whole share of the start in the residual of
        CG on the shifted matrix. That residual is Πβ / Π|θ − shift|."""
        if self.ritz_values[0] <= shift <= self.ritz_values[-1]:
            return False
        with np.errstate(divide="ignore"):
            residual = np.log(self.betas).sum() - np.log(np.abs(self.ritz_values - shift)).sum()
        return bool(residual < np.log(MISS_CHANCE / np.sqrt(self.size)))


def lanczos(space: Space, matrix: Operator, most_steps: int) -> Iterator[Spectrum]:
    """Yields whenever the steps have grown by a tenth. Raises `ValueError` on a product of NaN."""
    v, before, beta, due = space.random(0), np.zeros(space.size), 0.0, 1.0
    v /= space.residual_norm(v)
    alphas, betas = [], []
    for step in range(1, most_steps + 1):
        w = space.moved(matrix.times(v), -beta, before)
        alphas.append(space.dot(w, v))
        w = space.moved(w, -alphas[-1], v)
        betas.append(beta := space.residual_norm(w))
        if not np.isfinite(beta):
            raise ValueError("a product with the matrix is not finite")
        if step >= due or step == most_steps or beta == 0:
            due = 1.1 * step
            values = eigvalsh_tridiagonal(alphas, betas[:-1], lapack_driver="sterf")
            yield Spectrum(values, np.array(betas), space.size)
        if beta == 0:
            return
        before, v = v, w / beta


def orthonormalised(image: Vector, basis: Matrix, column: Vector) -> Vector:
    """By Gram–Schmidt, twice. It is zero if nothing is left. `column` gets the coefficients."""
    for _ in range(2):
        shares = basis @ image
        image -= shares @ basis
        column[:-1] += shares
    column[-1] = length = np.linalg.norm(image)
    return image / length if length > EPS * np.abs(column).max() else 0 * image
