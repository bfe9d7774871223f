"""What `root` supplies to the stop rule."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem, State
from largeopt.core.stopping.conditions import Conditions, Tolerances
from largeopt.core.stopping.divergence import DIVERGED, VANISHED
from largeopt.core.stopping.model import TOLERANCE, Correction, Model
from largeopt.core.stopping.progress import CREEPING, Progress
from largeopt.descent.stopping.dense import COUPLING_SHARE, MOST_UNKNOWNS, coupled_sizes
from largeopt.descent.stopping.krylov import FIELD_SHARE, REDUCTION, field_sizes
from largeopt.descent.stopping.newton import NewtonModel
from largeopt.linalg.arrays import Vector
from largeopt.linalg.operators import DenseOperator, row_sizes
from largeopt.roots.newton import solved
from largeopt.roots.residual import row_weights

# Far along a null vector, any residual is small beside its terms. So it must also have fallen this
# much, unless x has hardly moved.
FALL = 1e-5
ALIKE = 100.0  # Rows within this factor of each other are weighed alike.


@dataclass(frozen=True)
class RootTolerances:
    """SciPy's. None means not asked for."""

    xtol: float | None = None
    xatol: float | None = None
    ftol: float | None = None
    fatol: float | None = None
    is_either_enough: bool = False  # of `ftol` and `fatol`


class RootModel(NewtonModel):
    def __init__(self, problem: Problem, point: Point, stuck: bool) -> None:
        super().__init__(problem, point)
        self.jacobian, self.stuck, x = problem.hessian.at(point), stuck, point.x
        if isinstance(self.jacobian, DenseOperator) and x.size <= MOST_UNKNOWNS:
            self.set_scales(
                coupled_sizes(self.jacobian.matrix, self.objective.scales.own(x)), COUPLING_SHARE
            )
        else:
            self.set_scales(field_sizes(problem, x, np.ones(x.size)), FIELD_SHARE)

    def terms(self, sizes: Vector) -> Vector:
        return row_sizes(getattr(self.jacobian, "recovered", None) or self.jacobian, sizes)

    def correction(self, residual: Vector) -> Correction:
        space, weights = self.space, row_weights(self.space, self.units)
        if space.all(space.largest(weights) < ALIKE * weights):  # Uneven ones scatter eigenvalues.
            weights = np.full(weights.size, space.total(float(weights.sum())) / space.dimension)
        step, left = solved(
            self.problem, self.point.x, self.jacobian, -residual, weights, REDUCTION
        )
        return Correction(step, np.abs(step) + (0.0 if left <= 2 * REDUCTION else math.inf))

    def search(self, correction: Correction) -> Point | None:
        return self.at_zero(correction) or (None if self.stuck else self.point)


class RootConditions(Conditions):
    """The tests that are asked for must all hold."""

    def __init__(self, progress: Progress, asked: RootTolerances) -> None:
        super().__init__(progress, Tolerances())
        self.asked = asked

    def _allowed_residual(self) -> float:
        asked = self.asked
        relative = None if asked.ftol is None else asked.ftol * self.progress.history[0].optimality
        bounds = [bound for bound in (asked.fatol, relative) if bound is not None]
        return (max if asked.is_either_enough else min)(bounds, default=math.inf)

    def met(self, stuck: bool) -> str | None:
        residual, allowed = self.progress.last.optimality, self._allowed_residual()
        if residual == 0:
            return "Every equation is zero."
        if residual <= allowed < math.inf and self.asked.xtol is self.asked.xatol is None:
            return f"The largest residual is within {allowed:g}, as asked."
        return None

    def tolerance(self, stuck: bool) -> float | None:
        progress, xtol, xatol = self.progress, self.asked.xtol, self.asked.xatol
        relative = None if xatol is None else xatol / (progress.survey.largest or xatol or 1.0)
        tolerance = min((tol for tol in (xtol, relative) if tol is not None), default=TOLERANCE)
        allowed = self._allowed_residual()
        if progress.distance_since(0) > 10 * CREEPING:
            allowed = min(allowed, max(FALL, tolerance) * progress.history[0].optimality)
        return tolerance if progress.last.optimality <= allowed else None

    def guessed_error(self, tolerance: float) -> float:
        """An estimate costs more than a step, so it waits until the least scale would do."""
        return super().guessed_error(tolerance) / FIELD_SHARE

    def models(self, state: State, stuck: bool) -> Iterator[Model]:
        with suppress(EvaluationFailed):
            yield RootModel(self.problem, self.progress.point, stuck)

    def is_diverging(self) -> bool:
        return False

    def check_divergence(self, stuck: bool) -> None:
        progress, last = self.progress, self.progress.last
        if last.step <= CREEPING:
            return
        if self.divergence.growth > DIVERGED:
            self.problem.objective.check_jacobian(self.best_point(progress.point))
            raise Halt(Outcome.stalled, "The iterates diverged. Try a start nearer to a root.")
        has_vanished = last.optimality < VANISHED * min(progress.history[0].optimality, 1.0)
        if has_vanished and progress.survey.largest > self.problem.objective.scales.first_size:
            raise Halt(
                Outcome.stalled,
                "The residual has all but vanished, yet x keeps moving. There seems to be no root "
                "at any finite x.",
            )

    def why_stalled(self) -> str:
        return (
            f"No step lowers the residual, which is still {self.progress.last.optimality:.2e}. "
            "There may be no root near here, or the function may be noisy or not smooth. Try "
            "another start, or a looser tol."
        )
