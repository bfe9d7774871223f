"""Newton's method as the default. With a small matrix a factor costs nothing, so CG is left out."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dsyevd

from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem
from largeopt.descent.descent import BEYOND, Proposal
from largeopt.descent.newton.projected import NewtonCg
from largeopt.descent.newton.truncated import NewtonMemory
from largeopt.linalg.arrays import Matrix
from largeopt.linalg.direct.active_set import solve_box_qp
from largeopt.linalg.direct.definite import densified
from largeopt.linalg.operators import has_entries

MOST_UNKNOWNS = 100
LEAST = 1e-13  # eigenvalue, relative to a diagonal of ones
FURTHEST = 10.0  # step on a modified Hessian, relative to x


@dataclass(frozen=True)
class FactoredIfSmall(NewtonCg):
    def propose(self, problem: Problem, memory: NewtonMemory, point: Point) -> Proposal | None:
        proposal = self._by_factor(problem, point) if point.x.size <= MOST_UNKNOWNS else None
        return proposal or super().propose(problem, memory, point)

    def _by_factor(self, problem: Problem, point: Point) -> Proposal | None:
        try:
            hessian = problem.hessian.at(point)
        except EvaluationFailed:
            return None
        if not has_entries(hessian):
            return None
        box, x, matrix = problem.objective.box, point.x, densified(hessian)
        free = np.ones(x.size, bool) if box is None else ~box.held(x, point.g)
        matrix = matrix[free][:, free]
        roots = np.sqrt(np.abs(matrix.diagonal()))
        if not (roots.size and roots.all() and np.isfinite(matrix).all()):
            return None
        scaled, is_modified = _definite(matrix / roots / roots[:, None])
        g = point.g[free] / roots
        size = np.abs(g).max() or 1.0
        sides = None
        if box is not None:
            sides = BEYOND * (np.array([box.lower, box.upper]) - x)[:, free] * roots / size
        if (unit_step := solve_box_qp(scaled, g / size, sides)) is None:
            return None
        step = np.zeros(x.size)
        step[free] = unit_step * size / roots
        length = problem.space.largest(step / problem.objective.scales.for_probes(x))
        t = FURTHEST / max(length, FURTHEST) if is_modified else 1.0
        return Proposal(step, float(point.g @ step), t)


def _definite(matrix: Matrix) -> tuple[Matrix, bool]:
    """Negative eigenvalues are turned positive (Greenstadt 1967). The second is whether any was."""
    factor, failed = dpotrf(matrix)
    if not failed and factor.diagonal().min() ** 2 > LEAST:
        return matrix, False
    values, vectors, _ = dsyevd(matrix)
    sizes = np.maximum(np.abs(values), LEAST * values[-1] + LEAST)
    return vectors * sizes @ vectors.T, True
