"""L-BFGS as a direction. `pairs.py` has its mathematics."""

import math
from dataclasses import dataclass

import numpy as np

from largeopt.core.point import Point
from largeopt.core.problem import Problem
from largeopt.core.settings import require_between
from largeopt.descent.descent import (
    Direction,
    Proposal,
    across_the_box,
    inverse_diagonal,
    steepest_descent,
)
from largeopt.descent.quasi_newton.inverse import InverseHessian
from largeopt.descent.quasi_newton.pairs import First, Pairs
from largeopt.linalg.operators import Operator
from largeopt.typing import Fields


@dataclass(frozen=True)
class Lbfgs(Direction[Pairs]):
    """The direction −Hg, where H is the BFGS inverse Hessian of the last few steps.

    Parameters
    ----------
    pairs : int, optional
        How many steps it remembers. Each takes two vectors.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import Descent, Lbfgs
    >>> method = Descent(Lbfgs(pairs=5))
    >>> lo.minimize(lo.rosen, [-1.2, 1], jac=lo.rosen_der, method=method).success
    True
    """

    pairs: int = 10
    name = "lbfgs"

    def __post_init__(self) -> None:
        require_between("pairs", self.pairs, 0, math.inf)

    def start(self, problem: Problem, point: Point) -> Pairs:
        m, n = self.pairs, problem.space.size
        return Pairs(np.zeros((m, n)), np.zeros((m, n)), np.zeros((m, m)), np.zeros(m), np.zeros(0))

    def first_matrix(self, problem: Problem, memory: Pairs, point: Point) -> Operator | None:
        return problem.first_matrix.at(point, memory.iteration)

    def propose(self, problem: Problem, memory: Pairs, point: Point) -> Proposal | None:
        space, first = problem.space, self.first_matrix(problem, memory, point)
        if memory.iteration == 0 and first is None and problem.objective.box:
            return across_the_box(
                problem, point, steepest_descent(problem, point, inverse_diagonal(problem))
            )
        if memory.count == 0:
            return None
        return Proposal(
            *memory.descend(space, first, point.projected, memory.projections(space, point))
        )

    def learn(
        self, problem: Problem, memory: Pairs, old: Point, new: Point, taken: Proposal | None
    ) -> None:
        if taken is None:
            memory.forget()
        if memory.add(problem.space, old, new) and memory.iteration == 0 and problem.objective.box:
            # Nothing else is known yet of the entries that their bounds kept still. Their part
            # of y counts twice, as it would in the direct update: in θI, and in yyᵀ/s·y.
            memory.yy = 2 * problem.space.residual_norm(new.g - old.g) ** 2 - memory.yy
        memory.iteration += 1

    def report(self, problem: Problem, memory: Pairs) -> Fields:
        first = problem.first_matrix
        return {"precond": first.name} | with_inverse(problem, memory, first.latest)


def with_inverse(problem: Problem, pairs: Pairs, first: First, gamma: float = 0.0) -> Fields:
    """Under MPI there is none, since its products would outlive the run's communicator."""
    return (
        {} if problem.space.ranks.is_shared else {"hess_inv": InverseHessian(pairs, first, gamma)}
    )
