"""What `minimize` supplies to the stop rule."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from largeopt.core.outcome import Halt
from largeopt.core.point import EvaluationFailed
from largeopt.core.problem import State
from largeopt.core.stopping.conditions import Conditions, Tolerances
from largeopt.core.stopping.model import TOLERANCE, Model
from largeopt.core.stopping.progress import CREEPING, Progress
from largeopt.descent.stopping.dense import (
    MOST_UNKNOWNS,
    DenseHessian,
    DenseNewton,
    by_central_differences,
    by_differences,
)
from largeopt.descent.stopping.krylov import DifferencedHessian, MethodsHessian
from largeopt.descent.stopping.newton import UNSURE, free_entries
from largeopt.linalg.arrays import EPS
from largeopt.linalg.direct.definite import densified
from largeopt.typing import Fields

UNCHANGED = 30 * TOLERANCE  # A Hessian by differences serves until x has moved this far.
READABLE = 5e-6  # Users read a gradient as it is, so a small problem's is brought down to this.
CRUDE = 1e-5  # After a shorter step, forward differences are too crude to go on with.
SLOW = 100  # iterations, after which the default method has its scaling looked at


class MinimumConditions(Conditions):
    """With `may_intervene`, a slow method is given Newton's step and the Hessian's diagonal."""

    saved = Conditions.saved | {"hessian": "hessian"}

    def __init__(
        self, progress: Progress, tolerances: Tolerances, may_intervene: bool = False
    ) -> None:
        super().__init__(progress, tolerances)
        self.may_intervene, space = may_intervene, self.problem.space
        self.is_small = space.dimension <= MOST_UNKNOWNS and not space.ranks.is_shared
        self.hessian = DenseHessian(
            np.empty(0), np.empty(0), np.empty((0, 0)), np.empty(0, bool), 0.0
        )

    def guessed_error(self, tolerance: float) -> float:
        last = self.progress.last
        if self.progress.survey.steepest <= UNSURE * self.gradient_error():
            return 0.0
        if last.nit >= SLOW and (
            self.may_intervene or self.progress.distance_since(last.nit - SLOW) <= SLOW * CREEPING
        ):
            return 0.0
        return super().guessed_error(tolerance)

    def wants_polish(self) -> bool:
        is_exact = not self.problem.objective.is_differenced
        return self.is_small and is_exact and self.progress.survey.steepest > READABLE

    def models(self, state: State, stuck: bool) -> Iterator[Model]:
        problem, point = self.problem, self.progress.point
        with suppress(EvaluationFailed):
            if self.is_small and problem.hessian.is_given and problem.nhev:
                matrix, known = densified(problem.hessian.at(point)), np.ones(point.x.size, bool)
                yield DenseNewton(
                    problem, point, DenseHessian(point.x, point.g, matrix, known, known.size * EPS)
                )
            elif not self.is_small and (problem.ncg or problem.nhev > (self.progress.last.nit > 1)):
                yield MethodsHessian(problem, point)
        yield from self.models_by_differences(stuck)

    def models_by_differences(self, stuck: bool) -> Iterator[Model]:
        problem, point = self.problem, self.progress.point
        with suppress(EvaluationFailed):
            if not self.is_small:
                yield DifferencedHessian(problem, point, stuck)
                return
            if (kept := self._kept_model()) is not None:
                yield kept
            self.hessian = by_differences(problem, point)
            model = DenseNewton(problem, point, self.hessian)
            if self.hessian.known.all():
                problem.objective.scales.note_curvatures(model.diagonal)
            # Forward differences of differences are too crude to show that a matrix is singular.
            model.may_be_singular = not problem.objective.is_differenced
            yield model
            if not (model.is_resolved and model.may_be_singular):
                self.hessian = by_central_differences(problem, point, self.hessian)
                yield DenseNewton(problem, point, self.hessian)

    def _kept_model(self) -> DenseNewton | None:
        point, hessian = self.progress.point, self.hessian
        if not (hessian.x.size and hessian.known[free_entries(self.problem, point)].all()):
            return None
        model = DenseNewton(self.problem, point, hessian)
        sizes = np.maximum(
            model.scales, self.problem.objective.scales.travelled(point.x) * (point.x == 0)
        )
        is_unchanged = (np.abs(point.x - hessian.x) <= UNCHANGED * sizes).all()
        return model if is_unchanged or model.has_foreseen_step_from(*hessian[:2]) else None

    def complete(self, result: Fields) -> None:
        """Updates learn only the directions of their steps, and from differences they learn noise.
        A whole Hessian then gives `hess_inv`, unless that builds on the user's preconditioner."""
        if (
            "hess_inv" not in result
            or not self.is_small
            or self.problem.first_matrix.name == "user"
        ):
            return
        problem, point, given = self.problem, self.progress.point, result["hess_inv"]
        with suppress(EvaluationFailed, Halt):
            model = self._kept_model()
            is_differenced = problem.objective.is_differenced
            if model is None and (is_differenced or self.progress.last.nit <= point.x.size):
                model = DenseNewton(problem, point, by_differences(problem, point))
            if model and is_differenced and model.inverse() is None:
                hessian = by_central_differences(problem, point, model.hessian)
                model = DenseNewton(problem, point, hessian)
            if model and (inverse := model.inverse()) is not None:
                is_array = isinstance(given, np.ndarray)
                result["hess_inv"] = inverse if is_array else given.replaced_by(inverse)
        result.update(nfev=problem.objective.calls.nfev, njev=problem.objective.calls.njev)

    def needs_sharper_gradient(self) -> bool:
        last = self.progress.last
        if not self.problem.objective.is_differenced:
            return False
        if self.gradient_error() > self.progress.survey.steepest / 100:
            return True
        return (
            last.nit > 0 and min(last.step, 100 * self.progress.extrapolated_error(CRUDE)) < CRUDE
        )
