"""The posterior of a fit that has no prior. Its covariance is s²(JᵀJ)⁻¹, with s² from the cost."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from largeopt.gaussian.low_rank import no_eigenpairs
from largeopt.gaussian.posterior import Layout, Posterior
from largeopt.gaussian.roots import Root
from largeopt.linalg.arrays import EPS, Indices, Mask, Matrix, Vector
from largeopt.linalg.composite.normal import Normal, undamped
from largeopt.linalg.krylov.cg import ConjugateGradients
from largeopt.linalg.krylov.solve import Stop, System
from largeopt.linalg.operators import DenseOperator, Operator, as_operator
from largeopt.linalg.precond.normal import AutomaticNormal
from largeopt.linalg.spaces.space import Space
from largeopt.linalg.sparse.jacobian import SparseJacobian
from largeopt.typing import Unchecked

MOST_ERRORS = 3000  # unknowns, up to which the whole of JᵀJ is decomposed
DIFFERENCE_ERROR = 1e-9  # of a column that comes from central differences
UNSEEN = 1e-4  # A quantity with this much of itself in the null space is not determined.


class Undetermined(ValueError):
    def __init__(self) -> None:
        super().__init__("the data do not determine every unknown. Give least_squares a prior")


class FitPosterior(Posterior):
    """What the data do not determine has an infinite variance. An unknown on a bound stays there,
    and its variance is NaN."""

    def __init__(self, fit: Any, is_differenced: bool, layout: Layout) -> None:
        jacobian = SparseJacobian(fit.jac) if sp.issparse(fit.jac) else as_operator(fit.jac, "jac")
        normal, self._free = Normal(jacobian, None), fit.active_mask == 0
        self._decomposed: _Decomposed | None = None
        rank = int(self._free.sum())
        if rank and (fit.x.size <= MOST_ERRORS or isinstance(jacobian, DenseOperator)):
            precision = DIFFERENCE_ERROR if is_differenced else 10 * EPS
            self._decomposed = _Decomposed(normal, self._free, precision)
            rank = len(self._decomposed.vectors)
        self._has_spare = fit.fun.size > rank
        noise = math.sqrt(2 * fit.cost / max(fit.fun.size - rank, 1))
        root = (
            self._decomposed.root(noise)
            if self._decomposed
            else _by_solves(normal, self._free, noise)
        )
        super().__init__(fit.x, root, no_eigenpairs(root.shape[1]), layout)

    def variances_at(self, wanted: Indices) -> Vector:
        """Exactly. Each takes a solve if the unknowns are many."""
        if self._decomposed:
            return self._variances[wanted]
        units = (np.eye(1, self.shape[0], k)[0] for k in wanted)
        return np.where(self._free[wanted], list(map(self._variance_along, units)), np.nan)

    def samples(self, count: int, seed: int | np.random.Generator | None = None) -> Unchecked:
        if not self._has_spare or (self._decomposed and np.isinf(self._variances).any()):
            raise Undetermined
        return super().samples(count, seed)

    def _variance_along(self, weights: Vector) -> float:
        if not self._has_spare or (self._decomposed and self._decomposed.misses(weights)):
            return math.inf
        try:
            return super()._variance_along(weights)
        except Undetermined:
            return math.inf

    @cached_property
    def _variances(self) -> Vector:
        variances = super()._variances + (0.0 if self._has_spare else np.inf)
        if self._decomposed:
            seen = np.square(self._decomposed.vectors).sum(axis=0)
            variances[np.flatnonzero(self._free)[1 - seen > UNSEEN**2]] = np.inf
        return np.where(self._free, variances, np.nan)


class _Decomposed:
    """The eigenpairs of JᵀJ that rounding does not hide, for free columns of length 1."""

    def __init__(self, normal: Normal, free: Mask, precision: float) -> None:
        if isinstance(normal.jacobian, DenseOperator):
            lengths = np.linalg.norm(normal.root[:, free], axis=0)
            lengths[lengths == 0] = 1.0
            _, values, vectors = np.linalg.svd(normal.root[:, free] / lengths, full_matrices=False)
            squares, least = values**2, free.sum() * precision**2
        else:
            gram: Matrix = (normal @ np.eye(free.size)[:, free])[free]
            lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
            squares, columns = np.linalg.eigh(gram / lengths / lengths[:, None])
            vectors, least = columns.T, 10 * EPS * math.sqrt(free.sum())
        seen = squares > least * squares.max()
        self.free, self.lengths = free, lengths
        self.squares, self.vectors = squares[seen], vectors[seen]

    def root(self, noise: float) -> Operator:
        matrix = np.zeros((self.free.size, self.squares.size))
        matrix[self.free] = noise * self.vectors.T / np.sqrt(self.squares) / self.lengths[:, None]
        return DenseOperator(matrix)

    def misses(self, weights: Vector) -> bool:
        scaled = weights[self.free] / self.lengths
        return bool(np.square(self.vectors @ scaled).sum() < (1 - UNSEEN**2) * (scaled @ scaled))


def _by_solves(normal: Normal, free: Mask, noise: float) -> Root:
    """s(JᵀJ)⁻¹Jᵀ."""
    jacobian, solve = normal.jacobian, _solver(normal, free)
    return Root(
        jacobian.shape[::-1],
        lambda z: noise * solve(jacobian.transposed_times(z)),
        lambda weights: noise * jacobian.times(solve(weights)),
    )


def _solver(normal: Normal, free: Mask) -> Callable[[Vector], Vector]:
    held, preconditioning = None if free.all() else free, AutomaticNormal()
    matrix, space = undamped(normal).on(held), Space(free.size)

    def solve(given: Vector) -> Vector:
        size = space.residual_norm(b := given * free)
        cg = ConjugateGradients(System(space, matrix, b, 1e-7 * size, free.size, free=held))
        preconditioning.solve(cg, b)
        if cg.stop != Stop.CONVERGED or np.abs(matrix.times(cg.x) - b).max() > 1e-4 * size:
            raise Undetermined
        return cg.x * free

    return solve
