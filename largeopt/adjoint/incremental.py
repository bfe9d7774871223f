"""Incremental 4D-Var (Courtier, Thépaut and Hollingsworth 1994)."""

from dataclasses import dataclass

import numpy as np

from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem
from largeopt.descent.descent import Direction, Proposal
from largeopt.descent.quasi_newton.inverse import InverseHessian
from largeopt.descent.quasi_newton.lbfgs import Lbfgs
from largeopt.descent.quasi_newton.pairs import Pairs
from largeopt.linalg.arrays import Vector
from largeopt.linalg.krylov.cg import ConjugateGradients
from largeopt.linalg.krylov.solve import System
from largeopt.linalg.operators import OpaqueOperator
from largeopt.typing import Fields

FORCING = 0.03


@dataclass(frozen=True)
class Incremental(Direction[Pairs]):
    """Each outer loop solves (I + G)d = −g by CG. Its first `pairs` directions and their products
    go into an L-BFGS matrix, which preconditions the next loop (Morales and Nocedal 2000)."""

    pairs: int = 10
    name = "gauss-newton"

    def start(self, problem: Problem, point: Point) -> Pairs:
        return Lbfgs(2 * self.pairs).start(problem, point)

    def propose(self, problem: Problem, memory: Pairs, point: Point) -> Proposal | None:
        space, hessian, learned = (
            problem.space,
            problem.hessian.at(point),
            list[tuple[Vector, Vector]](),
        )

        def product(p: Vector) -> Vector:
            image = hessian.times(p)
            if len(learned) < self.pairs:
                learned.append((p, image))
            return image

        matrix = OpaqueOperator(hessian.shape, "the Hessian", product)
        tolerance = FORCING * space.residual_norm(point.g)
        cg = ConjugateGradients(
            System(space, matrix, -point.g, tolerance, 20 + 2 * space.dimension)
        )
        try:
            cg.run(InverseHessian(memory, None, space=space) if memory.count else None)
        except EvaluationFailed as failure:
            space.ranks.announce(failure)
            return None
        finally:
            problem.ncg += cg.steps
        return Proposal(cg.x, space.dot(point.g, cg.x), notes=learned)

    def learn(
        self, problem: Problem, memory: Pairs, old: Point, new: Point, taken: Proposal | None
    ) -> None:
        zero = np.zeros_like(old.x)
        for p, image in taken.notes if taken else ():
            memory.projected = -1
            memory.add(
                problem.space, Point(zero, 0.0, zero, 0, zero), Point(p, 0.0, image, 1, image)
            )

    def report(self, problem: Problem, memory: Pairs) -> Fields:
        return {"precond": "earlier loops" if memory.count else "none"}
