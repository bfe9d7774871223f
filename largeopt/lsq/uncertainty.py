"""Standard errors of the fitted unknowns: the roots of the diagonal of s²(JᵀJ)⁻¹."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from largeopt.derivatives.differences import DifferencedJacobian
from largeopt.linalg.arrays import EPS, Indices, Mask, Matrix, Vector
from largeopt.linalg.composite.normal import Normal, undamped
from largeopt.linalg.krylov.cg import ConjugateGradients
from largeopt.linalg.krylov.solve import Stop, System
from largeopt.linalg.operators import DenseOperator, as_operator
from largeopt.linalg.precond.normal import AutomaticNormal
from largeopt.linalg.spaces.space import Space
from largeopt.linalg.sparse.jacobian import SparseJacobian

MOST_ERRORS = 3000  # unknowns, up to which the whole of JᵀJ is decomposed
DIFFERENCE_ERROR = 1e-9  # of a column that comes from central differences
UNSEEN = 1e-4  # An unknown with this much of itself in the null space is not determined.


def errors_of(fit: Any, wanted: Indices, source: object) -> Vector:
    """Infinite where the data do not determine an unknown, and NaN for one on its bound."""
    errors, free = np.full(fit.x.size, np.nan), fit.active_mask == 0
    if fit.jac is None or not free.any():
        return errors[wanted]
    jacobian = SparseJacobian(fit.jac) if sp.issparse(fit.jac) else as_operator(fit.jac, "jac")
    normal, rank = Normal(jacobian, None), int(free.sum())
    if fit.x.size <= MOST_ERRORS or isinstance(normal.jacobian, DenseOperator):
        precision = DIFFERENCE_ERROR if isinstance(source, DifferencedJacobian) else 10 * EPS
        errors[free], rank = _by_decomposition(normal, free, precision)
    else:
        solver = AutomaticNormal()
        for j in wanted[free[wanted]]:
            errors[j] = _by_solve(normal, free, int(j), solver)
    spare = fit.fun.size - rank
    variance = 2 * fit.cost / spare if spare > 0 else math.inf
    determined = np.isfinite(errors)
    errors[determined] = np.sqrt(variance * errors[determined])
    return errors[wanted]


def _by_decomposition(normal: Normal, free: Mask, precision: float) -> tuple[Vector, int]:
    """The diagonal of the inverse, and the rank."""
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
    shares = np.square(vectors[seen])
    diagonal = (1 / squares[seen]) @ shares / lengths**2
    return np.where(1 - shares.sum(axis=0) > UNSEEN**2, np.inf, diagonal), int(seen.sum())


def _by_solve(normal: Normal, free: Mask, j: int, solver: AutomaticNormal) -> float:
    unit, held = np.zeros(free.size), None if free.all() else free
    unit[j] = 1.0
    matrix = undamped(normal).on(held)
    cg = ConjugateGradients(System(Space(free.size), matrix, unit, 1e-7, free.size, free=held))
    solver.solve(cg, unit)
    is_solved = cg.stop == Stop.CONVERGED and np.abs(matrix.times(cg.x) - unit).max() < 1e-4
    return float(cg.x[j]) if is_solved else math.inf
