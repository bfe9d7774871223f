"""Newton's direction by a factorisation."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem
from largeopt.core.settings import require_one_of
from largeopt.derivatives.hessians import centrally
from largeopt.descent.descent import Direction, Proposal, first_length
from largeopt.descent.newton.saddle import leave_saddle
from largeopt.linalg.composite.held import held_firmly
from largeopt.linalg.direct.definite import densified, modified_cholesky, require_small
from largeopt.linalg.operators import DenseOperator, Operator, SparseOperator

LEAST_SHIFT, SHIFT_GROWTH = 1e-12, 4.0  # The least is relative to the largest entry.


def hessian_entries(problem: Problem, point: Point) -> SparseOperator | DenseOperator | None:
    """None if the Hessian fails here."""
    try:
        hessian = problem.hessian.at(point)
        if isinstance(hessian, SparseOperator | DenseOperator):
            return hessian
        instead = 'hess_sparsity, a sparse hess, or method="newton-cg"'
        require_small(point.x.size, "Without the Hessian's entries this method builds", instead)
        return DenseOperator(densified(hessian if problem.hessian.is_given else centrally(hessian)))
    except EvaluationFailed:
        return None


def largest_entry(matrix: SparseOperator | DenseOperator) -> float:
    entries = matrix.matrix.data if isinstance(matrix, SparseOperator) else matrix.matrix
    return float(np.abs(entries).max(initial=0.0))


@dataclass
class LastShift:
    tau: float = 0.0

    saved = {"shift": "tau"}


@dataclass(frozen=True)
class Newton(Direction[LastShift]):
    """Newton's direction, which solves Hd = −g by a dense or sparse Cholesky factor.

    Parameters
    ----------
    modification : str, optional
        What to do if H is not positive definite. "shift" adds about twice the least τI that makes
        it so, and "gill-murray-wright" raises the pivots of a dense H as it goes.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import Descent, Newton
    >>> method = Descent(Newton())
    >>> lo.minimize(lo.rosen, [-1.2, 1], jac=lo.rosen_der, method=method).success
    True
    """

    modification: Literal["shift", "gill-murray-wright"] = "shift"
    name = "newton"

    def __post_init__(self) -> None:
        require_one_of("modification", self.modification, ("shift", "gill-murray-wright"))

    def start(self, problem: Problem, point: Point) -> LastShift:
        return LastShift()

    def propose(self, problem: Problem, memory: LastShift, point: Point) -> Proposal | None:
        hessian, box = hessian_entries(problem, point), problem.objective.box
        if hessian is None:
            return None
        if isinstance(hessian, SparseOperator) and self.modification != "shift":
            raise ValueError('"gill-murray-wright" is for a dense Hessian. Use "shift"')
        matrix = hessian if box is None else held_firmly(hessian, ~box.held(point.x, point.g))
        assert isinstance(matrix, SparseOperator | DenseOperator)
        size = float(np.fmin(largest_entry(matrix), largest_entry(hessian)))  # less any penalty
        if not (LEAST_SHIFT * size > 0 and largest_entry(matrix) < math.inf):
            return None
        inverse, tau = problem.factorer.inverse(matrix, 0.0, None), 0.0
        if inverse is None:
            inverse, tau = self._mended(problem, matrix, max(memory.tau / 100, LEAST_SHIFT * size))
        direction = inverse.times(-point.projected)
        t, space = 1.0, problem.space
        if tau:  # A Hessian that was barely mended gives a step that is far too long.
            t = min(
                t,
                100 * max(1.0, space.norm(point.x)) / (space.norm(direction) or 1.0),
            )
        return Proposal(direction, space.dot(point.g, direction), t, notes=tau)

    def _mended(self, problem: Problem, matrix: Operator, tau: float) -> tuple[Operator, float]:
        if self.modification != "shift":
            return modified_cholesky(densified(matrix)), tau
        diagonal = matrix.diagonal()
        assert diagonal is not None
        tau = max(tau, -1.01 * float(diagonal.min()))
        while problem.factorer.inverse(matrix, tau, None) is None:
            tau *= SHIFT_GROWTH
        inverse = problem.factorer.inverse(matrix, 2 * tau, None)
        assert inverse is not None
        return inverse, tau

    def learn(
        self, problem: Problem, memory: LastShift, old: Point, new: Point, taken: Proposal | None
    ) -> None:
        memory.tau = taken.notes if taken else 0.0

    def lower_point(self, problem: Problem, point: Point) -> Point | None:
        return leave_saddle(problem, point, first_length(problem, point))
