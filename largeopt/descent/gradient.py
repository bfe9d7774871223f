"""Directions that are built from gradients alone, in O(n) memory."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from largeopt.core.point import Point
from largeopt.core.problem import Problem
from largeopt.core.settings import require_between, require_one_of
from largeopt.descent.descent import Direction, Proposal, steepest_descent
from largeopt.linalg.arrays import Vector
from largeopt.linalg.operators import Operator
from largeopt.linalg.spaces.space import Space
from largeopt.typing import Fields

LONGEST, WITHOUT_CURVATURE = 100.0, 4.0  # first steps, relative to the last step


@dataclass
class LastStep:
    """The length of the last step and the curvature along it. These directions have no scale of
    their own, so the next line search starts from those."""

    length: float = 0.0
    curvature: float = 0.0
    iteration: int = 0

    saved = {"length": "length", "curvature": "curvature", "iteration": "iteration"}

    def note(self, space: Space, old: Point, new: Point) -> None:
        step = space.moved(new.x, -1.0, old.x)
        self.length, self.iteration = space.residual_norm(step), self.iteration + 1
        bend = space.dot(new.g, step) - space.dot(old.g, step)
        self.curvature = bend / self.length / self.length if self.length else 0.0

    def timed(self, space: Space, proposal: Proposal) -> Proposal:
        norm = space.residual_norm(proposal.direction)
        if not (self.length and norm):
            return proposal
        length = WITHOUT_CURVATURE * self.length
        if self.curvature > 0:
            length = min(-proposal.slope / norm / self.curvature, LONGEST * self.length)
        return proposal._replace(first_step=length / norm)


@dataclass(frozen=True)
class Steepest(Direction[LastStep]):
    """The direction −Pg, where P is the preconditioner, the metric's inverse, or the identity.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import Descent, Steepest
    >>> method = Descent(Steepest())
    >>> lo.minimize(lambda x: x[0] ** 2 + 2 * (x[1] - x[0] - 1) ** 2, [3, 2], method=method).success
    True
    """

    name = "steepest"

    def start(self, problem: Problem, point: Point) -> LastStep:
        return LastStep()

    def first_matrix(self, problem: Problem, memory: LastStep, point: Point) -> Operator | None:
        return problem.first_matrix.at(point, memory.iteration)

    def propose(self, problem: Problem, memory: LastStep, point: Point) -> Proposal | None:
        first = self.first_matrix(problem, memory, point)
        return memory.timed(problem.space, steepest_descent(problem, point, first))

    def learn(
        self, problem: Problem, memory: LastStep, old: Point, new: Point, taken: Proposal | None
    ) -> None:
        memory.note(problem.space, old, new)

    def report(self, problem: Problem, memory: LastStep) -> Fields:
        return {"precond": problem.first_matrix.name}


@dataclass(frozen=True)
class GreedyCoordinate(Steepest):
    """The direction that moves only the entry with the steepest slope (Gauss and Southwell).

    It is steepest descent in the 1-norm.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import Descent, GreedyCoordinate
    >>> method = Descent(GreedyCoordinate())
    >>> lo.minimize(lambda x: x[0] ** 2 + 2 * (x[1] - x[0] - 1) ** 2, [3, 2], method=method).success
    True
    """

    name = "greedy-coordinate"
    c2 = 0.1

    def propose(self, problem: Problem, memory: LastStep, point: Point) -> Proposal | None:
        i, part = np.abs(point.projected).argmax(), np.zeros_like(point.g)
        part[i] = point.projected[i]
        proposal = steepest_descent(problem, point._replace(projected=part), None)
        return memory.timed(problem.space, proposal)


Beta = Literal["fletcher-reeves", "polak-ribiere", "hestenes-stiefel"]


@dataclass
class ConjugateMemory(LastStep):
    """Of the last step. `direction` is None when the next one must restart."""

    direction: Vector | None = None
    g: Vector | None = None
    gz: float = 0.0
    unit: float = 1.0

    saved = LastStep.saved | {"direction": "direction", "g": "g", "gz": "gz", "unit": "unit"}


@dataclass(frozen=True)
class ConjugateGradient(Direction[ConjugateMemory]):
    """The direction −z + βd₋ of nonlinear conjugate gradients.

    Here z = Pg is the preconditioned gradient, a minus marks the step before, and y = g − g₋.

    Parameters
    ----------
    beta : str, optional
        "polak-ribiere" is max(y·z / g₋·z₋, 0), "fletcher-reeves" is g·z / g₋·z₋, and
        "hestenes-stiefel" is y·z / y·d₋.
    restart : float, optional
        It restarts when the size of g₋·z is over this share of g·z (Powell 1977). It also does
        every max(n, 10) steps, and when d would not lead downhill.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import ConjugateGradient, Descent
    >>> method = Descent(ConjugateGradient("hestenes-stiefel"))
    >>> lo.minimize(lo.rosen, [-1.2, 1], jac=lo.rosen_der, method=method).success
    True
    """

    beta: Beta = "polak-ribiere"
    restart: float = 0.2
    name = "cg"
    c2 = 0.1

    def __post_init__(self) -> None:
        require_one_of("beta", self.beta, get_args(Beta))
        require_between("restart", self.restart, 0, math.inf)

    def start(self, problem: Problem, point: Point) -> ConjugateMemory:
        return ConjugateMemory()

    def first_matrix(self, problem: Problem, memory: LastStep, point: Point) -> Operator | None:
        return problem.first_matrix.at(point, memory.iteration)

    def propose(self, problem: Problem, memory: ConjugateMemory, point: Point) -> Proposal | None:
        steepest = steepest_descent(problem, point, self.first_matrix(problem, memory, point))
        return self.conjugated(problem.space, memory, point.projected, steepest)

    def conjugated(
        self, space: Space, memory: ConjugateMemory, g: Vector, steepest: Proposal
    ) -> Proposal:
        """Directions are kept divided by their `unit`, so `steepest` holds −z/unit."""
        gz, proposal = -steepest.slope * steepest.unit, steepest
        if memory.direction is not None and memory.g is not None and gz > 0 and memory.gz > 0:
            overlap = -space.dot(memory.g, steepest.direction) * steepest.unit
            if abs(overlap) <= self.restart * gz:
                along = space.dot(g, memory.direction)
                bend = along - space.dot(memory.g, memory.direction)
                weight = self._beta(gz, overlap, memory, bend) / steepest.unit
                if (slope := steepest.slope + weight * along) < 0.01 * steepest.slope:
                    direction = space.moved(steepest.direction, weight, memory.direction)
                    proposal = steepest._replace(direction=direction, slope=slope)
        return memory.timed(space, proposal)._replace(notes=(g, gz))

    def _beta(self, gz: float, overlap: float, memory: ConjugateMemory, bend: float) -> float:
        """Times the unit of the last direction."""
        if self.beta == "hestenes-stiefel":
            return (gz - overlap) / bend if bend > 0 else 0.0
        top = gz if self.beta == "fletcher-reeves" else max(gz - overlap, 0.0)
        return top / memory.gz * memory.unit

    def learn(
        self,
        problem: Problem,
        memory: ConjugateMemory,
        old: Point,
        new: Point,
        taken: Proposal | None,
    ) -> None:
        memory.note(problem.space, old, new)
        memory.direction = None
        if taken is not None and memory.iteration % max(problem.space.dimension, 10):
            memory.direction, memory.unit = taken.direction, taken.unit
            memory.g, memory.gz = taken.notes

    def report(self, problem: Problem, memory: ConjugateMemory) -> Fields:
        return {"precond": problem.first_matrix.name}
