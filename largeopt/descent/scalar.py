"""Minimisation in one dimension by values alone: bracketing, golden sections and Brent's method."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from largeopt.core.objective import Objective
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import EvaluationFailed, Point, Trial
from largeopt.core.problem import Problem
from largeopt.core.stopping.conditions import Conditions, Tolerances
from largeopt.core.stopping.progress import Progress
from largeopt.linalg.arrays import EPS, Vector
from largeopt.linalg.spaces.space import Survey
from largeopt.typing import Fields

GOLDEN = (3 - math.sqrt(5)) / 2
EXPANSION = (1 + math.sqrt(5)) / 2
POLE = 1e6  # The last bracket's depth, relative to the first's.


class Value(NamedTuple):
    """f is infinite where the function fails, and NaN at an end that has not been evaluated."""

    x: float
    f: float = math.nan


class Bracket(NamedTuple):
    """A minimum lies between the ends, since neither is lower than `best`."""

    left: Value
    best: Value
    right: Value

    @property
    def width(self) -> float:
        return self.right.x - self.left.x

    @property
    def reach(self) -> float:
        return max(self.right.x - self.best.x, self.best.x - self.left.x)

    def including(self, new: Value) -> "Bracket":
        left, best, right = self
        if new.f < best.f:
            return Bracket(left, new, best) if new.x < best.x else Bracket(best, new, right)
        return Bracket(new, best, right) if new.x < best.x else Bracket(left, best, new)


class ValuesOnly(Objective):
    """Its points carry a bracket in place of a gradient."""

    suspect = None

    def _trial(self, x: Vector, copy: Vector) -> Trial:
        return Trial(x, self.calls.finite_value(self.calls.counted(self.fun, copy)), np.zeros(1))

    def report(self, point: Point) -> Fields:
        fields = {"x": point.x.copy(), "fun": point.f}
        return fields | (
            {"bracket": tuple(end.x for end in point.details)} if point.details else {}
        )


@dataclass
class BracketState:
    point: Point
    others: list[Value] = field(default_factory=list)  # the two best after the best
    moves: tuple[float, float] = 0.0, 0.0  # the last but one, and the last
    expansions: int = 0


@dataclass(frozen=True)
class Sectioning:
    """Tries the `guesses`, strides downhill until f rises, and then narrows the bracket.

    A golden section leaves 0.618 of it. With `parabolas`, the minimum of the parabola through the
    three best points is tried instead while such moves keep halving (Brent 1973).
    """

    name: str
    guesses: tuple[float, ...]
    bounds: tuple[float, float]
    relative: float
    absolute: float
    parabolas: bool

    def tolerance(self, bracket: Bracket) -> float:
        return max(self.relative, 4 * EPS) * abs(bracket.best.x) + self.absolute

    def start(self, problem: Problem, point: Point) -> BracketState:
        bracket = Bracket(
            Value(self.bounds[0]), Value(point.x[0].item(), point.f), Value(self.bounds[1])
        )
        return BracketState(point._replace(details=bracket))

    def step(self, problem: Problem, state: BracketState) -> None:
        bracket: Bracket = state.point.details
        x, stride = self._next(state, bracket)
        new = _evaluated(problem.objective, x)
        narrowed = bracket.including(new)
        beaten = bracket.best if narrowed.best is new else new
        state.others = sorted([*state.others, beaten], key=lambda value: value.f)[:2]
        state.moves = stride, x - bracket.best.x
        state.expansions += bracket.width == math.inf
        state.point = _as_point(problem.objective, narrowed)

    def _next(self, state: BracketState, bracket: Bracket) -> tuple[float, float]:
        """Where to look, and the move that the one after the next must halve."""
        left, x, right = (value.x for value in bracket)
        for guess in self.guesses:
            if left < guess < right and guess != x:
                return guess, math.inf
        if bracket.width == math.inf:
            growth = EXPANSION * max(state.expansions - 3, 1)
            return x + growth * (x - (left if right == math.inf else right)), math.inf
        tolerance, room = self.tolerance(bracket), right - x if right - x > x - left else left - x
        move = (
            _parabola(bracket.best, *state.others)
            if self.parabolas and len(state.others) == 2
            else math.nan
        )
        if abs(move) < abs(state.moves[0]) / 2 and left < x + move < right:
            if min(x + move - left, right - x - move) < tolerance or abs(move) < tolerance / 2:
                move = math.copysign(tolerance / 2, room)
            return x + move, state.moves[1]
        return x + GOLDEN * room, room

    def escape(self, problem: Problem, state: BracketState) -> bool:
        """A bracket that has closed on a bound has yet to try the bound itself."""
        bracket: Bracket = state.point.details
        for side in ("left", "right"):
            end = getattr(bracket, side)
            if not math.isnan(end.f) or end.x == bracket.best.x:
                continue
            if (end := _evaluated(problem.objective, end.x)).f < math.inf:
                best = min(end, bracket.best, key=lambda value: value.f)
                state.point = _as_point(
                    problem.objective, bracket._replace(best=best, **{side: end})
                )
                return True
        return False

    def report(self, problem: Problem, state: BracketState) -> Fields:
        return {}


def _evaluated(objective: Objective, x: float) -> Value:
    try:
        return Value(x, objective.value(np.array([x])).f)
    except EvaluationFailed:
        return Value(x, math.inf)


def _as_point(objective: Objective, bracket: Bracket) -> Point:
    x, f = bracket.best
    return objective.differentiate(Trial(np.array([x]), f, np.zeros(1), bracket))


def _parabola(best: Value, a: Value, b: Value) -> float:
    """The move from `best` to its minimum, or NaN if it has none."""
    to_a, to_b = a.x - best.x, b.x - best.x
    slope_a, slope_b = (a.f - best.f) / to_a, (b.f - best.f) / to_b
    bend = (slope_b - slope_a) / (to_b - to_a)
    return (to_a - slope_a / bend) / 2 if 0 < bend < math.inf else math.nan


class BracketConditions(Conditions):
    """The width of the bracket is both its optimality and a bound on its error."""

    def __init__(self, progress: Progress, method: Sectioning) -> None:
        super().__init__(progress, Tolerances())
        self.method, self.first_depth = method, 0.0

    def optimality(self, point: Point, survey: Survey) -> float:
        width: float = point.details.width if point.details else np.diff(self.method.bounds).item()
        return width

    def tolerance(self, stuck: bool) -> None:
        return None

    def met(self, stuck: bool) -> str | None:
        bracket: Bracket | None = self.progress.point.details
        if bracket is None:
            return "The bounds are equal." if self.progress.last.optimality == 0 else None
        left, best, right = bracket
        depth = min(left.f - best.f, right.f - best.f)
        if bracket.width < math.inf and not self.first_depth and math.isfinite(left.f + right.f):
            if depth == 0 and not np.isfinite(self.method.bounds).any() and left.f == right.f:
                raise Halt(Outcome.stalled, "f is flat here, so no minimum could be bracketed.")
            self.first_depth = max(left.f, right.f) - best.f
        if bracket.reach > self.method.tolerance(bracket):
            return None
        if math.inf in (left.f, right.f):
            message = "The lowest point is at the edge of the function's domain. Give it bounds."
            raise Halt(Outcome.evaluation_failed, message)
        if depth > POLE * self.first_depth > 0:
            raise Halt(Outcome.unbounded, "f seems to fall to −∞ at a pole beside x.")
        return f"A minimum is bracketed within {bracket.width:.1e}."

    def is_idle(self) -> bool:
        return False

    def check_divergence(self, stuck: bool) -> None:
        if self.progress.last.optimality == math.inf:
            super().check_divergence(stuck=False)
