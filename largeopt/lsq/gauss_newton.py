"""The Gauss–Newton direction."""

import math
from dataclasses import dataclass, field

from largeopt.core.point import Point
from largeopt.core.problem import Problem
from largeopt.core.stopping.conditions import Tolerances
from largeopt.descent.descent import Direction, Proposal
from largeopt.linalg.composite.normal import undamped
from largeopt.linalg.precond.kinds import described
from largeopt.lsq.model import LOOSEST, LinearModel, forcing_after, look_further
from largeopt.typing import Fields

REGULARISED_GAIN = 0.3  # of the cost, in one step


@dataclass
class Forcing:
    value: float

    saved = {"value": "value"}


@dataclass(frozen=True)
class GaussNewton(Direction[Forcing]):
    """p minimises ‖r + Jp‖. If it is `regularising`, CG is cut short as soon as it has explained
    some of r, so that the iterates take in the noise last (Hanke 1997)."""

    regularising: bool = False
    asked: Tolerances = field(default_factory=Tolerances)
    name = "gauss-newton"

    def start(self, problem: Problem, point: Point) -> Forcing:
        return Forcing(LOOSEST)

    def propose(self, problem: Problem, memory: Forcing, point: Point) -> Proposal | None:
        matrix = undamped(point.details.normal)
        wanted = REGULARISED_GAIN * point.f if self.regularising else math.inf
        step = LinearModel(problem, point, matrix, memory.value, wanted).minimum()
        return Proposal(step, problem.space.dot(point.g, step), inside=True)

    def learn(
        self, problem: Problem, memory: Forcing, old: Point, new: Point, taken: Proposal | None
    ) -> None:
        memory.value = forcing_after(problem.space, old, new)

    def lower_point(self, problem: Problem, point: Point) -> Point | None:
        return look_further(problem, point, self.asked)

    def report(self, problem: Problem, memory: Forcing) -> Fields:
        return described(problem.preconditioning)
