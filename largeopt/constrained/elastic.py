"""The elastic problem: min Σ(p + q) + a pull to the start, with c(x) − p + q within its bounds.

Least squares on the violation runs onto bounds and stays there. An interior point on this problem
keeps away from them, and sees the constraints' curvature, so it gets out of other traps.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from largeopt.constrained.constraints import Constraint, Constraints
from largeopt.constrained.kkt.system import KktProblem
from largeopt.constrained.objective import Constrained, constrained
from largeopt.constrained.state import ConstrainedMethod
from largeopt.constrained.stopping import KktConditions
from largeopt.constrained.units import Units
from largeopt.core.driver import run
from largeopt.core.limits import pass_on_halt
from largeopt.core.objective import Objective
from largeopt.core.problem import Problem
from largeopt.core.stopping.conditions import Tolerances
from largeopt.derivatives.hessians import HessianMatrix
from largeopt.linalg.arrays import Vector
from largeopt.linalg.operators import summed, with_every_entry
from largeopt.linalg.spaces.box import Box
from largeopt.linalg.spaces.space import Space
from largeopt.typing import SparseMatrix

PULL, ACCURACY, MOST_STEPS = 1e-4, 1e-6, 300


def elastic_solution(
    problem: Problem, start: Vector, units: Units, method: ConstrainedMethod
) -> Vector:
    """Its x. The Jacobian's entries must be known. f is not called."""
    outer, n, m = constrained(problem), start.size, units.rows.size
    space, limits = Space(n + 2 * m), problem.limits.for_inner_solve(MOST_STEPS)
    pulls = np.append(PULL / np.maximum(np.abs(start), units.x) ** 2, np.zeros(2 * m))
    centre, prices = np.append(start, np.zeros(2 * m)), np.repeat([0.0, 1.0], [n, 2 * m])

    def cost(v: Vector) -> tuple[float, Vector]:
        pull = pulls * (v - centre)
        return float(prices @ v + pull @ (v - centre) / 2), prices + pull

    lower = np.append(outer.bounds.lower, np.zeros(2 * m))
    box = Box(space, lower, np.append(outer.bounds.upper, np.full(2 * m, np.inf)))
    objective = Constrained(
        Objective(cost, None, space, limits, box),
        Constraints([_relaxed(outer.constraints, n, units)]),
    )
    objective.suspect, objective.is_elastic = None, True
    hessian = HessianMatrix(lambda _: sp.diags_array(pulls))
    inner = KktProblem(
        space, objective, hessian, problem.preconditioning, problem.first_matrix, limits
    )
    x = method.first_x(start, outer.bounds, units.x)
    excess = outer.constraints.excess(outer.constraints.values(x)) / units.rows
    first = np.concatenate([x, np.maximum(excess, 0) + 1, np.maximum(-excess, 0) + 1])
    found = run(method, inner, first, partial(KktConditions, tolerances=Tolerances(ACCURACY)))
    pass_on_halt(found)
    return np.asarray(found["x"][:n])


def _relaxed(constraints: Constraints, n: int, units: Units) -> Constraint:
    stretch = sp.hstack([sp.diags_array(-units.rows), sp.diags_array(units.rows)], "csr")

    def values(v: Vector) -> Vector:
        return np.asarray(constraints.values(v[:n]) + stretch @ v[n:])

    def jacobian(v: Vector) -> SparseMatrix:
        own = constraints.jacobian(v[:n], constraints.values(v[:n]))
        return sp.hstack([with_every_entry(own), stretch], "csr")

    def hessian(v: Vector, y: Vector) -> SparseMatrix:
        own = with_every_entry(summed(constraints.hessians(v[:n], y)))
        return sp.block_diag([own, sp.csr_array((v.size - n, v.size - n))], "csr")

    known = hessian if constraints.have_hessians else None
    return Constraint(
        "the constraints", values, jacobian, constraints.lower, constraints.upper, known
    )
