"""The method of Levenberg (1944) and Marquardt (1963)."""

import math
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from largeopt.core.point import EvaluationFailed, Point, Revisited, Trial
from largeopt.core.problem import Problem, Stall
from largeopt.core.stopping.conditions import Tolerances
from largeopt.descent.search.line import Line
from largeopt.linalg.arrays import EPS, Vector
from largeopt.linalg.composite.normal import Damped
from largeopt.linalg.operators import DiagonalOperator, OpaqueOperator, Operator, SparseOperator
from largeopt.linalg.precond.kinds import described
from largeopt.linalg.spaces.metric import MetricSpace
from largeopt.linalg.spaces.space import Space
from largeopt.lsq.model import LOOSEST, LinearModel, forcing_after, look_further
from largeopt.lsq.objective import nonzero
from largeopt.typing import Fields

FIRST_DAMPING, LEAST_DAMPING = 1e-3, 1e-30
MOST_REJECTIONS = 14  # By then the step is 10³⁰ times shorter.
ACCEPTABLE, POOR = 1e-4, 0.25  # values of ρ
LONGEST_CORRECTION = 0.5  # relative to the step
EVAPORATED, MOST_RETREATS = 1e-3, 4


@dataclass
class DampedState:
    point: Point
    damping: float
    forcing: float
    lengths: Vector  # of the columns of J, as remembered
    reach: Vector  # the largest |x| so far
    serial: int  # of the point for which the damping was found

    saved = {
        "point": "point",
        "damping": "damping",
        "forcing": "forcing",
        "lengths": "lengths",
        "serial": "serial",
        "largest_sizes": "reach",
    }

    def move_to(self, point: Point) -> None:
        """A column keeps its greatest length (Moré 1978), except as far as its unknown outgrows
        its past. Otherwise one that is on its way to a great value would be damped to a crawl."""
        reach = np.maximum(self.reach, np.abs(point.x))
        self.lengths = np.maximum(point.details.lengths, _ratios(self.reach, reach) * self.lengths)
        self.point, self.reach, self.serial = point, reach, point.serial


@dataclass(frozen=True)
class LevenbergMarquardt:
    """Solves (JᵀJ + λB)p = −g. λ follows ρ, the actual decrease over the predicted (Nielsen 1999).

    B is the metric, or 1/`scales`², or else holds the squared lengths of the columns of J.
    If it is `regularising`, λ starts high and falls slowly, so that the iterates take in the
    large scales of the data before its noise (Hanke 1997).
    """

    name: str = "lm"
    scales: Vector | None = None
    regularising: bool = False
    asked: Tolerances = field(default_factory=Tolerances)

    def start(self, problem: Problem, point: Point) -> DampedState:
        damping = 1.0 if self.regularising else FIRST_DAMPING
        return DampedState(
            point, damping, LOOSEST, point.details.lengths, np.abs(point.x), point.serial
        )

    def step(self, problem: Problem, state: DampedState) -> None:
        old, damping, damper = state.point, state.damping, self._damper(problem, state.lengths)
        if old.serial != state.serial and not self.regularising:
            damping = min(damping, FIRST_DAMPING)  # It was making up for a cruder Jacobian.
        for attempt in range(1, MOST_REJECTIONS + 1):
            matrix = Damped(old.details.normal, damping, damper)
            step = _Step(LinearModel(problem, old, matrix, state.forcing))
            new, rho = step.tried()
            if new is not None and (
                attempt > MOST_RETREATS or not _has_evaporated(problem.space, old, new)
            ):
                # Damping also makes it easier to tell which bounds hold.
                easing = max(self._easing(rho), float(step.model.is_unfinished))
                state.damping = max(damping * easing, LEAST_DAMPING)
                state.forcing = forcing_after(problem.space, old, new)
                state.move_to(new)
                return
            damping = step.damping_to_shorten(by=2.0**attempt)
        raise Stall(-old.projected / np.square(nonzero(state.lengths)))

    def _damper(self, problem: Problem, lengths: Vector) -> Operator:
        """B, sized so that λ = 1 is about as strong as the diagonal of JᵀJ."""
        space, lengths = problem.space, nonzero(lengths)
        if isinstance(space, MetricSpace):
            signs = np.sign(space.random(0))
            return _scaled(space.metric, (space.residual_norm(lengths) / space.norm(signs)) ** 2)
        if self.scales is not None:
            lengths = space.largest(lengths * self.scales) / self.scales
        return DiagonalOperator(np.square(lengths))

    def _easing(self, rho: float) -> float:
        """λ may fall a hundredfold if the model was all but exact."""
        quickest = 0.5 if self.regularising else min(max(3 * abs(1 - rho), 0.01), 1 / 3)
        return max(1 - (2 * min(rho, 1.0) - 1) ** 3, quickest)

    def escape(self, problem: Problem, state: DampedState) -> bool:
        lower = look_further(problem, state.point, self.asked)
        if lower is not None:
            state.damping = max(1e-6 * state.damping, LEAST_DAMPING)
            state.move_to(lower)
        return lower is not None

    def report(self, problem: Problem, state: DampedState) -> Fields:
        return described(problem.preconditioning)


class _Step:
    """The step p of one model."""

    def __init__(self, model: LinearModel) -> None:
        self.model, self.old, self.objective = model, model.point, model.problem.objective
        self.normal, self.space = model.matrix.normal, model.problem.space
        self.p = model.minimum()
        self.curvature = self.space.total(self.normal.curvature(self.p))
        self.predicted = self.space.dot(self.old.g, self.p) + self.curvature / 2

    def tried(self) -> tuple[Point | None, float]:
        """The new point if it is acceptable, and ρ."""
        old, objective = self.old, self.objective
        if not -math.inf < self.predicted < 0:
            return None, 0.0
        x = objective.moved(old.x, 1.0, self.p)
        try:
            trial = objective.value(x)
            if trial.f - old.f > POOR * self.predicted + objective.rounding(old.f):
                trial = self._corrected(trial)
            move = trial.x - old.x
            line = Line(self.model.problem, old, move, self.space.dot(old.g, move))
            sample = line.measure(1.0, trial, ACCEPTABLE * self.predicted)
        except EvaluationFailed as failure:
            if objective.box is not None and not isinstance(failure, Revisited):
                objective.box.back_off(x, old.x)
            return None, 0.0
        if sample.point is None or sample.change > ACCEPTABLE * self.predicted:
            return None, 0.0
        change = trial.f - old.f
        is_clear = -change > objective.rounding(old.f)
        return sample.point, (change if is_clear else sample.change) / self.predicted

    def _corrected(self, trial: Trial) -> Trial:
        """Bends the step back into a curved valley, by the part of r that was not foreseen."""
        jacobian, box = self.normal.jacobian, self.objective.box
        foreseen = self.old.details.residuals.values + jacobian.times(self.p)
        rhs = jacobian.transposed_times(self.normal.weighted(foreseen - trial.details.values))
        free = None if box is None else (box.lower < trial.x) & (trial.x < box.upper)
        correction = self.model.solve(rhs if free is None else rhs * free, free)
        if 0 < self._square(correction) <= LONGEST_CORRECTION**2 * self._square(self.p):
            with suppress(EvaluationFailed):
                second = self.objective.value(self.objective.moved(trial.x, 1.0, correction))
                return second if second.f < trial.f else trial
        return trial

    def damping_to_shorten(self, by: float) -> float:
        """Damping that is small beside the curvature along the step would hardly shorten it."""
        square = self._square(self.p)
        along = self.curvature / square if 0 < square < math.inf else EPS
        return min(by * self.model.matrix.damping + (by - 1) * along, 1 / LEAST_DAMPING)

    def _square(self, step: Vector) -> float:
        return self.space.total(self.model.matrix.damper.quadratic_form(step, self.space.empty()))


def _scaled(matrix: Operator, factor: float) -> Operator:
    if (entries := matrix.entries()) is not None:
        return SparseOperator(factor * entries)
    return OpaqueOperator(matrix.shape, "metric", lambda x: factor * matrix.times(x))


def _ratios(top: Vector, bottom: Vector) -> Vector:
    with np.errstate(all="ignore"):
        return np.abs(np.where(bottom != 0, top / bottom, 1.0))


def _has_evaporated(space: Space, old: Point, new: Point) -> bool:
    """An unknown has leapt onto a plateau, where it no longer matters and could not come back."""
    kept = _ratios(new.details.lengths, old.details.lengths)
    leapt = np.abs(new.x) > 2 * np.abs(old.x)
    return space.any(leapt & (kept < EVAPORATED * min(space.largest(kept), 1.0)))
