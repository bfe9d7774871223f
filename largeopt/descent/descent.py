"""A method made of a direction and a line search."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import Point
from largeopt.core.probes import check_slope
from largeopt.core.problem import Problem, Stall
from largeopt.core.settings import require_part
from largeopt.descent.search.line import Found, Line
from largeopt.descent.search.wolfe import StrongWolfe
from largeopt.linalg.arrays import Vector
from largeopt.linalg.operators import DiagonalOperator, Operator
from largeopt.linalg.precond.kinds import warn_not_definite
from largeopt.typing import Fields

M = TypeVar("M")

BEYOND = 1 + 1e-9  # A step this far past a bound reaches it despite rounding.
TELLING = 10.0  # A box wider than this, relative to x, says nothing of the way to go.


class Proposal(NamedTuple):
    direction: Vector
    slope: float  # g·direction
    first_step: float = 1.0
    inside: bool = False  # Whether the first step is known to stay within the bounds.
    unit: float = 1.0  # The t that a fixed step of 1 stands for, if the direction was rescaled.
    notes: Any = None  # for `learn`
    is_dear: bool = False  # Whether it cost so much that an accurate search along it pays.


class Direction(Generic[M]):
    """A rule for search directions. What it learns on the way is its memory, of type M."""

    name: ClassVar[str]
    c2: ClassVar[float] = 0.9  # How loose a Wolfe search it can bear.

    def start(self, problem: Problem, point: Point) -> M:
        raise NotImplementedError

    def propose(self, problem: Problem, memory: M, point: Point) -> Proposal | None:
        """None if it has nothing better than steepest descent. It leaves the memory alone."""
        raise NotImplementedError

    def learn(
        self, problem: Problem, memory: M, old: Point, new: Point, taken: Proposal | None
    ) -> None:
        """Takes in a step. `taken` is None if that was not the one proposed."""

    def first_matrix(self, problem: Problem, memory: M, point: Point) -> Operator | None:
        """What steepest descent is preconditioned by."""
        return problem.space.riesz

    def lower_point(self, problem: Problem, point: Point) -> Point | None:
        """A way on from a stationary point that is not a minimum."""
        return None

    def report(self, problem: Problem, memory: M) -> Fields:
        return {}


class LineSearch(Protocol):
    @property
    def name(self) -> str: ...

    def search(self, line: Line, t: float) -> Found: ...


@dataclass
class DescentState(Generic[M]):
    point: Point
    memory: M

    saved = {"point": "point", "memory": "memory"}


@dataclass(frozen=True)
class Descent(Generic[M]):
    """A method that steps x ← x + td, along a direction d by a length t from a line search.

    Where the direction gives no step, steepest descent is tried before giving up.

    Parameters
    ----------
    direction : object
        `Steepest`, `GreedyCoordinate`, `ConjugateGradient`, `Lbfgs`, `Bfgs`, `Dfp`, `Newton` or
        `NewtonCg`.
    line_search : object, optional
        `StrongWolfe`, `WeakWolfe`, `Goldstein`, `Armijo`, `Exact` or `FixedStep`. The default is
        the strong Wolfe search that suits the direction. Where a bound bends the path, a decrease
        is enough.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import Armijo, Bfgs, Descent
    >>> method = Descent(Bfgs(), Armijo(interpolation="cubic"))
    >>> lo.minimize(lo.rosen, [-1.2, 1], jac=lo.rosen_der, method=method).success
    True
    """

    direction: Direction[M]
    line_search: LineSearch | None = None

    def __post_init__(self) -> None:
        require_part("direction", self.direction, "propose", "Lbfgs()")
        require_part("line_search", self._search, "search", "Armijo()")

    @property
    def name(self) -> str:
        return self.direction.name

    @cached_property
    def _search(self) -> LineSearch:
        return self.line_search or StrongWolfe(c2=self.direction.c2)

    def start(self, problem: Problem, point: Point) -> DescentState[M]:
        return DescentState(point, self.direction.start(problem, point))

    def step(self, problem: Problem, state: DescentState[M]) -> None:
        old, memory = state.point, state.memory
        proposal = self.direction.propose(problem, memory, old)
        new = proposal and follow(problem, old, proposal, self._search)
        if new is None:
            proposal, first = None, self.direction.first_matrix(problem, memory, old)
            steepest = steepest_descent(problem, old, first or inverse_diagonal(problem))
            new = follow(problem, old, steepest, self._search)
            if new is None:
                raise Stall(steepest.direction)
        self.direction.learn(problem, memory, old, new, proposal)
        state.point = new

    def escape(self, problem: Problem, state: DescentState[M]) -> bool:
        lower = self.direction.lower_point(problem, state.point)
        if lower is not None:
            state.point, state.memory = lower, self.direction.start(problem, lower)
        return lower is not None

    def report(self, problem: Problem, state: DescentState[M]) -> Fields:
        return {"line_search": self._search.name} | self.direction.report(problem, state.memory)


def follow(
    problem: Problem, point: Point, proposal: Proposal, search: LineSearch, diagnose: bool = True
) -> Point | None:
    """Where the line search ends, or None if it gets nowhere."""
    direction, slope, t, bend = proposal.direction, proposal.slope, proposal.first_step, math.inf
    if not proposal.inside and (box := problem.objective.box):
        slope, bend, last_bend = box.trim(point.x, point.g, direction)
        t = min(t, BEYOND * last_bend)
    if not (-math.inf < slope < 0 < t < math.inf):
        return None
    line = Line(problem, point, direction, slope, BEYOND * bend, proposal.unit, proposal.is_dear)
    sample, accepted = search.search(line, t)
    new = sample.point
    if accepted:
        return new
    if diagnose and problem.objective.suspect:
        check_slope(problem, point, direction)  # The usual cause of a failure.
    return new if new and point.f - new.f > problem.objective.rounding(point.f) else None


def steepest_descent(problem: Problem, point: Point, inverse: Operator | None) -> Proposal:
    """d = −Pg. The first step has length 1, so that the units of f do not matter."""
    space = problem.space
    # Scaling g first keeps g·Pg from overflowing.
    size = space.largest(point.projected) or 1.0
    downhill = point.projected / -size
    direction = downhill if inverse is None else inverse.times(downhill)
    slope = space.dot(point.projected, direction)
    if inverse is not None and not slope < 0 and space.any(downhill != 0):
        warn_not_definite()
        return steepest_descent(problem, point, None)
    if not math.isfinite(slope):
        message = "The gradient is too large to work with. Scale the function down."
        raise Halt(Outcome.numerical_error, message)
    # A preconditioner knows the scale: −Pg is its guess at Newton's step.
    knows = inverse is not None and inverse is not space.riesz
    t = size if knows else first_length(problem, point) / (space.norm(direction) or 1.0)
    return Proposal(direction, slope, t, unit=size)


def across_the_box(problem: Problem, point: Point, first: Proposal) -> Proposal:
    """Bounds on both sides show how far x may have to go, unless they only stand for infinity."""
    if (box := problem.objective.box) is None:
        return first
    space, widths = problem.space, box.upper - box.lower
    if not space.all(widths <= TELLING * max(space.largest(point.x), 1.0)):
        return first
    crossings = space.largest(first.direction / np.where(widths > 0, widths, math.inf))
    return first._replace(first_step=max(first.first_step, 1 / (crossings or math.inf)))


def inverse_diagonal(problem: Problem) -> DiagonalOperator | None:
    """Of the Hessian, if differences have shown it."""
    objective = problem.objective
    curvatures = (
        objective.scales.curvatures if objective.curvatures is None else objective.curvatures
    )
    if curvatures is None or not 0 < curvatures.min() <= curvatures.max() < math.inf:
        return None
    return DiagonalOperator(1 / curvatures)


def first_length(problem: Problem, point: Point) -> float:
    """A length to try when nothing is known: 1, unless that would be lost beside x."""
    return max(1.0, 1e-2 * problem.space.norm(point.x))
