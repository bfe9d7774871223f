"""Sequential quadratic programming. On equations it is Newton's method on the KKT system."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from largeopt.constrained.curvature import Curvature
from largeopt.constrained.interior import InteriorPoint
from largeopt.constrained.kkt.system import first_multipliers, linear_of
from largeopt.constrained.objective import constrained, with_multipliers
from largeopt.constrained.restoration import restored
from largeopt.constrained.second_order import escape
from largeopt.constrained.state import start_afresh
from largeopt.constrained.subproblem import Step, Subproblem
from largeopt.constrained.units import Units
from largeopt.core.point import EvaluationFailed, Point, Trial
from largeopt.core.problem import Problem, Stall
from largeopt.core.settings import require_one_of
from largeopt.core.stopping.model import TOLERANCE
from largeopt.linalg.arrays import EPS, Vector
from largeopt.linalg.direct.definite import require_small
from largeopt.linalg.spaces.box import Box
from largeopt.typing import Fields

Kind = Literal["penalty", "shifted", "augmented"]

ARMIJO, MOST_TRIALS, MOST_BENDS = 1e-4, 25, 8
LONGEST = 10.0  # step whose length comes from a shift of H, relative to x
LEAST_SIGMA = 0.1
BARRING = 100.0  # times the σ at which two points tie, since σ halves in each step
WORST = 1e3  # violation, relative to the present one or to 1
MOST_ELASTIC = 5  # steps in a row
SLIGHT = 1e-8  # step, relative to x
SHORT_STEP, MOST_SHORT = 1e-2, 10


class Merit:
    """f + σ‖v‖₁, f + μ·c + σ‖v‖₁ or f + μ·c + ½σ‖v‖², along a step.

    v is the scaled excess, and μ the new multipliers. c is measured from slacks that move with the
    step. σ is what makes the step lead downhill, or else halfway down to that from its last value.
    """

    def __init__(self, kind: Kind, sub: Subproblem, step: Step, last_sigma: float) -> None:
        self.kind, self.units, point = kind, sub.units, sub.point
        self.constraints, c = constrained(sub.problem).constraints, point.details.c
        self.foreseen = c + sub.jacobian.times(step.d)
        self.mu = 0 * step.y if kind == "penalty" else step.y
        before, after = self.constraints.excess(c), self.constraints.excess(self.foreseen)
        self.slacks = c - before, self.foreseen - after
        drop = self._size(c) - self._size(self.foreseen)
        drop *= 2 if kind == "augmented" else 1
        slope = float(point.g @ step.d + self.mu @ (after - before))
        wanted = slope + max(float(step.d @ sub.hessian.times(step.d)), 0.0) / 2
        distance = np.abs(
            (step.y if kind == "penalty" else step.y - point.details.y) * self.units.rows
        )
        needed = 1.1 * float(distance.max(initial=0.0))
        if kind == "augmented":
            needed = min(needed / math.sqrt(drop), 1e3 * needed) if drop > 0 else 0.0
        needed = max(needed, 1.1 * wanted / drop if drop > 0 else 0.0)
        if step.is_mended:  # Its multipliers may all be zero, and say nothing of what v is worth.
            needed = max(needed, LEAST_SIGMA * self.units.f)
        self.sigma = max(needed, (needed + last_sigma) / 2)
        self.slope, self.first = slope - self.sigma * drop, self.at(point.f, c, 0.0)
        self.worst = WORST * max(self.units.violation(before), 1.0)
        self.rounding = sub.problem.objective.rounding(point.f) + 10 * EPS * abs(self.first)

    def _size(self, c: Vector) -> float:
        excess = self.constraints.excess(c)
        if self.kind == "augmented":
            return float(np.square(excess / self.units.rows).sum()) / 2
        return self.units.violation(excess)

    def at(self, f: float, c: Vector, t: float) -> float:
        slacks = (1 - t) * self.slacks[0] + t * self.slacks[1]
        return f + float(self.mu @ (c - slacks)) + self.sigma * self._size(c)

    def change(self, trial: Trial, t: float) -> float:
        return self.at(trial.f, trial.details, t) - self.first

    def accepts(self, trial: Trial, t: float) -> bool:
        if self.units.violation(self.constraints.excess(trial.details)) > self.worst:
            return False  # σ is zero while no constraint holds.
        return self.change(trial, t) <= ARMIJO * t * min(self.slope, 0.0) + self.rounding


@dataclass
class SqpState:
    point: Point
    units: Units
    curvature: Curvature
    sides: Vector
    sigma: float = 0.0
    escapes: int = 0
    is_fresh: bool = True  # No step has been taken since the start or a restart.
    elastic_steps: int = 0
    short_steps: int = 0

    saved = {
        "point": "point",
        "units": "units",
        "curvature": "curvature",
        "sides": "sides",
        "escapes": "escapes",
        "is_fresh": "is_fresh",
        "elastic_steps": "elastic_steps",
        "short_steps": "short_steps",
        "penalty": "sigma",
    }


@dataclass(frozen=True)
class Sqp:
    """With `correction`, a full step that the merit would reject is first bent back towards the
    constraints. Without `line_search`, every full step is taken."""

    merit: Kind = "penalty"
    correction: bool = True
    line_search: bool = True
    solves_qps: bool = True  # If not, it stalls where guesses at the active set fail.

    name = "sqp"

    def __post_init__(self) -> None:
        require_one_of("merit", self.merit, get_args(Kind))

    def first_x(self, x0: Vector, box: Box, units: Vector | None = None) -> Vector:
        return x0

    def start(self, problem: Problem, point: Point) -> SqpState:
        units = constrained(problem).units(point, problem.hessian)
        curvature = Curvature.of(problem, point, units, None)
        sides = np.zeros(point.x.size + units.rows.size)
        if constrained(problem).warm_start_at(point):
            sides = _active_sides(problem, point, units)
        return SqpState(point, units, curvature, sides)

    def step(self, problem: Problem, state: SqpState) -> None:
        old, objective = state.point, constrained(problem)
        if not state.curvature.is_exact:
            require_small(old.x.size, 'Without Hessians "sqp" keeps', 'method="interior-point"')
        has_multipliers = objective.warm_start_at(old) and old.details.y.any()
        if state.is_fresh and not (objective.constraints.are_linear or has_multipliers):
            box, constraints = objective.bounds, objective.constraints
            is_fixed = np.concatenate(
                [box.lower == box.upper, constraints.lower == constraints.upper]
            )
            old = with_multipliers(
                old, first_multipliers(problem, old, state.units, is_fixed), old.details.z
            )
        sub = Subproblem(problem, old, state.curvature.at(problem, old), state.units)
        step = sub.solve(state.sides) if self.solves_qps else sub.by_active_sets(state.sides)
        if step is None or state.elastic_steps >= MOST_ELASTIC or state.short_steps >= MOST_SHORT:
            return self._restart(problem, state)
        merit = Merit(self.merit, sub, step, state.sigma)
        if (found := self._search(sub, step, merit, state.curvature.is_exact)) is None:
            return self._restart(problem, state)
        new, t = found
        state.point = with_multipliers(new, step.y, step.z)
        state.curvature.learn(problem, old, state.point)
        state.sides, state.sigma, state.is_fresh = step.sides, merit.sigma, False
        state.elastic_steps = (state.elastic_steps + 1) * step.is_elastic
        state.short_steps = (state.short_steps + 1) * (0 < t < SHORT_STEP)
        if objective.has_outgrown(new, state.units):
            start_afresh(self, problem, state, new)
        return None

    def _search(
        self, sub: Subproblem, step: Step, merit: Merit, is_exact: bool
    ) -> tuple[Point, float] | None:
        objective, old = constrained(sub.problem), sub.point
        is_lost = (np.abs(step.d) <= 4 * EPS * np.abs(old.x)).all()
        if is_lost or (
            not is_exact and (np.abs(step.d) <= SLIGHT * objective.scales.for_probes(old.x)).all()
        ):
            # The new multipliers may be all that is missing, and they cost no evaluation.
            new, known = (
                np.concatenate([step.y, step.z]),
                np.concatenate([old.details.y, old.details.z]),
            )
            sizes = np.concatenate([sub.units.rows, sub.units.x])
            if np.abs((new - known) * sizes).max() > 1e-10 * np.abs(new * sizes).max():
                return old, 0.0
            if is_lost:
                return None
        t = objective.trusted_share(old.x, step.d, sub.units) if self.line_search else 1.0
        if self.line_search and step.is_mended:
            t = min(t, LONGEST * max(sub.units.length(old.x), 1.0) / sub.units.length(step.d))
        may_bend = self.line_search and self.correction and not step.is_elastic
        for _ in range(MOST_TRIALS):
            x, shorter = objective.moved(old.x, t, step.d), t / 2
            with suppress(EvaluationFailed):
                trial = objective.value(_bent(sub, step, merit, x) if may_bend and t == 1 else x)
                if not self.line_search or merit.accepts(trial, t):
                    return objective.differentiate(trial), t
                if (excess := merit.change(trial, t) - t * merit.slope) > 0:
                    shorter = t * min(max(-t * merit.slope / (2 * excess), 0.1), 0.5)
            t = shorter
        return None

    def _restart(self, problem: Problem, state: SqpState) -> None:
        old = state.point
        try:
            state.point = restored(problem, old, state.units, lambda x: x, InteriorPoint())
        except Stall:
            if state.is_fresh or state.curvature.is_exact:
                raise
        state.curvature.forget()
        state.sigma, state.is_fresh = _barring_penalty(problem, old, state), True
        state.elastic_steps = state.short_steps = 0

    def escape(self, problem: Problem, state: SqpState) -> bool:
        return escape(self, problem, state)

    def report(self, problem: Problem, state: SqpState) -> Fields:
        return linear_of(problem).report() | {"penalty": state.sigma}


def _barring_penalty(problem: Problem, old: Point, state: SqpState) -> float:
    """The σ at which the point that restoration has left is clearly the worse."""
    excess, new = constrained(problem).constraints.excess, state.point
    before, after = (state.units.violation(excess(point.details.c)) for point in (old, new))
    return max(BARRING * (new.f - old.f) / (before - after), 0.0) if after < before else 0.0


def _active_sides(problem: Problem, point: Point, units: Units) -> Vector:
    """A bound holds if it is all but met, or if its multiplier outweighs the room to it."""
    objective, (c, _, y, z) = constrained(problem), point.details
    box, rows, sizes = objective.bounds, objective.constraints, np.append(units.x, units.rows)
    w, pushes = (
        np.append(point.x, c),
        np.append(z, -y) * sizes / (units.steepness(point.g) or units.f),
    )
    below, above = (
        (w - np.append(box.lower, rows.lower)) / sizes,
        (np.append(box.upper, rows.upper) - w) / sizes,
    )
    least = 0.0 if z.any() or y.any() else TOLERANCE
    return np.asarray(1.0 * (above < least - pushes) - (below < least + pushes))


def _bent(sub: Subproblem, step: Step, merit: Merit, end: Vector) -> Vector:
    """The end of the full step, bent back towards the constraints if that is what the merit needs.

    Only they are evaluated. f is foreseen by the model, which has the Lagrangian's curvature.
    """
    objective, old = constrained(sub.problem), sub.point
    if objective.constraints.are_linear:
        return end
    x, length = end, np.linalg.norm(step.d / sub.units.x)
    for _ in range(MOST_BENDS):
        s, c = x - old.x, objective.constraints.values(x)
        curved = s @ sub.hessian.times(s) / 2 - step.y @ (c - old.details.c - sub.jacobian.times(s))
        if merit.accepts(Trial(x, old.f + old.g @ s + curved, None, c), 1.0):
            return x
        back = sub.corrected(step, c - merit.foreseen)
        if not 0 < np.linalg.norm(back / sub.units.x) < length:
            break
        x, length = objective.moved(x, 1.0, back), np.linalg.norm(back / sub.units.x)
    return end
