"""The peers: damped Newton loops, as an expert would write them for one problem."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyamg
import scipy.sparse as sp

from benchmarks.meshes.problems import Energy

REDUCTION = 1e-7  # of the gradient's norm
Solver = Callable[[Any, Any, float], Any]


def _newton(problem: Energy, solve: Solver) -> Any:
    x = problem.x0
    f, g = problem.fun_and_grad(x)
    if problem.is_quadratic:
        return solve(problem.hess(x), -g, REDUCTION)
    first = np.linalg.norm(g)
    while (left := np.linalg.norm(g) / first) > REDUCTION:
        step, t = solve(problem.hess(x), -g, max(min(1e-2, left), REDUCTION / left / 2)), 1.0
        while not (new := problem.fun_and_grad(x + t * step))[0] <= f + 1e-12 * abs(f):
            t /= 2
        x, (f, g) = x + t * step, new
    return x


def by_cholmod(problem: Energy) -> Any:
    """It analyses the pattern once."""
    from sksparse import cholmod

    factors = []

    def solve(matrix: Any, b: Any, _: float) -> Any:
        columns = sp.csc_matrix((matrix.data, matrix.indices, matrix.indptr))
        if not factors:
            factors.append(cholmod.analyze(columns))
        factors[0].cholesky_inplace(columns)
        return factors[0](b)

    return _newton(problem, solve)


def by_aggregation(problem: Energy, most_steps: int = 1000) -> Any:
    """It knows the block size and the near-null vectors."""

    def solve(matrix: Any, b: Any, tolerance: float) -> Any:
        if (size := problem.block_size) > 1:
            matrix = matrix.tobsr((size, size))
        hierarchy = pyamg.smoothed_aggregation_solver(
            matrix, problem.near_null, improve_candidates=None, max_coarse=100
        )
        return hierarchy.solve(b, tol=tolerance, accel="cg", maxiter=most_steps)

    return _newton(problem, solve)
