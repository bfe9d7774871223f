"""A method made of a direction and a line search."""

import math
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from largeopt.core.objective import Point
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.probes import check_slope
from largeopt.core.problem import Problem, Stall
from largeopt.descent.line import Found, Line
from largeopt.linalg.arrays import Vector
from largeopt.linalg.operators import Operator
from largeopt.linalg.preconditioners import warn_not_definite

M = TypeVar("M")

BEYOND = 1 + 1e-9  # A step this far past a bound reaches it despite rounding.


class Proposal(NamedTuple):
    direction: Vector
    slope: float  # g·direction
    first_step: float = 1.0
    inside: bool = False  # Whether the first step is known to stay within the bounds.


class Direction(Protocol[M]):
    """A rule for search directions. What it learns on the way is its memory, of type M."""

    def start(self, problem: Problem, point: Point) -> M: ...

    def propose(self, problem: Problem, memory: M, point: Point) -> Proposal | None:
        """None if it has nothing better than steepest descent."""

    def learn(self, problem: Problem, memory: M, old: Point, new: Point, restart: bool) -> None:
        """Takes in a step. `restart` says that the step was not the one proposed."""

    def report(self, problem: Problem, memory: M) -> dict[str, Any]: ...

    def first_matrix(self, problem: Problem, memory: M, point: Point) -> Operator | None:
        """What steepest descent is preconditioned by."""


class LineSearch(Protocol):
    def search(self, line: Line, t: float) -> Found: ...


@dataclass
class DescentState(Generic[M]):
    point: Point
    memory: M


@dataclass(frozen=True)
class Descent(Generic[M]):
    """x ← x + td. Where the direction gives no step, steepest descent is tried before giving up."""

    name: str
    direction: Direction[M]
    line_search: LineSearch

    def start(self, problem: Problem, point: Point) -> DescentState[M]:
        return DescentState(point, self.direction.start(problem, point))

    def step(self, problem: Problem, state: DescentState[M]) -> None:
        old, memory = state.point, state.memory
        new = self._search(problem, old, self.direction.propose(problem, memory, old))
        restart = new is None
        if new is None:
            steepest = steepest_descent(
                problem, old, self.direction.first_matrix(problem, memory, old)
            )
            new = self._search(problem, old, steepest)
            if new is None:
                raise Stall(steepest.direction)
        self.direction.learn(problem, memory, old, new, restart)
        state.point = new

    def _search(self, problem: Problem, point: Point, proposal: Proposal | None) -> Point | None:
        if proposal is None:
            return None
        (direction, slope, t, inside), bend = proposal, math.inf
        if not inside and (box := problem.objective.box):
            slope, bend, last_bend = box.trim(point.x, point.g, direction)
            t = min(t, BEYOND * last_bend)
        if not -math.inf < slope < 0:
            return None
        line = Line(problem, point, direction, slope, BEYOND * bend)
        sample, accepted = self.line_search.search(line, t)
        new = sample.point
        if accepted:
            return new
        if problem.objective.suspect:
            check_slope(problem, point, direction)  # The usual cause of a failure.
        return new if new and point.f - new.f > problem.objective.rounding(point.f) else None

    def escape(self, problem: Problem, state: DescentState[M]) -> bool:
        return False

    def report(self, problem: Problem, state: DescentState[M]) -> dict[str, Any]:
        return self.direction.report(problem, state.memory)


def steepest_descent(problem: Problem, point: Point, inverse: Operator | None) -> Proposal:
    """d = −Pg. The first step has length 1, so that the units of f do not matter."""
    space = problem.space
    # Scaling g first keeps g·Pg from overflowing.
    downhill = point.projected / -(space.largest(point.projected) or 1.0)
    direction = downhill if inverse is None else inverse.times(downhill)
    slope = space.dot(point.projected, direction)
    if inverse is not None and not slope < 0 and downhill.any():
        warn_not_definite()
        return steepest_descent(problem, point, None)
    if not math.isfinite(slope):
        message = "The gradient is too large to work with. Scale the function down."
        raise Halt(Outcome.numerical_error, message)
    if inverse is not None and inverse is not space.riesz:
        # A preconditioner knows the scale: −Pg is its guess at Newton's step.
        return Proposal(direction, slope, space.largest(point.projected))
    return Proposal(direction, slope, first_length(problem, point) / (space.norm(direction) or 1.0))


def first_length(problem: Problem, point: Point) -> float:
    """A length to try when nothing is known: 1, unless that would be lost beside x."""
    return max(1.0, 1e-2 * problem.space.norm(point.x))
