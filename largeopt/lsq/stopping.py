"""What `least_squares` supplies to the stop rule."""

import math
from collections.abc import Iterator

from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import Point
from largeopt.core.problem import State
from largeopt.core.stopping.conditions import Tolerances
from largeopt.core.stopping.model import TOLERANCE, Model
from largeopt.core.stopping.progress import Progress
from largeopt.descent.stopping.conditions import CRUDE, MinimumConditions
from largeopt.linalg.operators import DenseOperator
from largeopt.linalg.precond.normal import MOST_FOR_SVD
from largeopt.lsq.error_models import ByCg, ByQr
from largeopt.lsq.objective import scaled_norm
from largeopt.typing import Fields

# A large fit is within the noise of its data when the residuals are this nearly orthogonal to the
# columns of J, the last steps foretell this share of the cost as the next gain, and the undamped
# step gains no worthwhile share (compare Bates and Watts 1981).
ORTHOGONAL, GAIN_FOR_EACH, LARGEST_GAIN = 1e-5, 1e-14, 1e-9
INLIERS = 0.9  # The share of the residuals that sets the level of that noise.
MOST_DENSE_ENTRIES = 1e7

# SciPy's codes, and one of our own.
BY_GRADIENT, BY_FTOL, BY_XTOL, BY_BOTH, BY_DISCREPANCY = 1, 2, 3, 4, 5


class FitConditions(MinimumConditions):
    """`discrepancy` is τδ, the size of the residuals at which a fit is as good as its data."""

    saved = MinimumConditions.saved | {"slopes": "_slopes"}

    def __init__(
        self,
        progress: Progress,
        tolerances: Tolerances,
        discrepancy: float | None,
        is_gtol_a_cosine: bool = False,
    ) -> None:
        super().__init__(progress, tolerances, may_intervene=discrepancy is None)
        self.is_gtol_a_cosine = is_gtol_a_cosine  # as well as a size, as in MINPACK
        self.discrepancy, self.status = discrepancy, BY_GRADIENT
        self._slopes = 0.0, 0.0  # the last two norms of the gradient, for columns of length 1

    def observe(self, before: Point) -> None:
        self.last_move = self.problem.space.residual_norm(self.progress.point.x - before.x)
        self._slopes = self._slopes[1], self._slope()

    def revise(self) -> None:
        self._slopes = self._slopes[0], self._slope()

    def _slope(self) -> float:
        point = self.progress.point
        return scaled_norm(self.problem.space, point.projected, point.details.lengths)

    def met(self, stuck: bool) -> str | None:
        point, gtol = self.progress.point, self.tolerances.gtol
        if self.discrepancy is not None and (misfit := self._misfit()) <= self.discrepancy:
            self.status = BY_DISCREPANCY
            raise Halt(
                Outcome.converged,
                f"‖r‖ = {misfit:.4g} is within τδ = {self.discrepancy:.4g}, as asked.",
            )
        self.status = BY_GRADIENT
        if self.progress.last.optimality == 0:
            return "The gradient is zero."
        if gtol and self.progress.last.optimality <= gtol and not self._is_slanted(point):
            return f"The largest entry of the gradient is within gtol = {gtol:g}."
        return self.small_change()

    def _misfit(self) -> float:
        return math.sqrt(self.problem.space.squares(self.progress.point.details.residuals.values))

    def _is_slanted(self, point: Point) -> bool:
        return (
            self.is_gtol_a_cosine
            and self._slopes[1] > (self.tolerances.gtol or 0.0) * point.details.size
        )

    def small_change(self) -> str | None:
        ftol, xtol, history = self.tolerances.ftol, self.tolerances.xtol, self.progress.history
        if len(history) < 2 or not (ftol or xtol):
            return None
        before, size = history[-2].fun, self.problem.space.residual_norm(self.progress.point.x)
        flat = ftol and abs(before - history[-1].fun) < ftol * before
        short = xtol and self.last_move < xtol * (xtol + size)
        if not (flat or short):
            return None
        self.status = BY_BOTH if flat and short else BY_FTOL if flat else BY_XTOL
        if flat:
            return f"The relative decrease of the cost is within ftol = {ftol:g}, as asked."
        return f"The relative step is within xtol = {xtol:g}, as asked."

    def tolerance(self, stuck: bool) -> float | None:
        """The default rule stands in for a cosine or a step that rounding keeps from its test."""
        asked = self.tolerances
        is_within_gtol = self.is_gtol_a_cosine and self.progress.last.optimality <= (
            asked.gtol or 0.0
        )
        if asked.gtol is None or is_within_gtol or (stuck and (asked.ftol or asked.xtol)):
            return TOLERANCE
        return None

    def guessed_error(self, tolerance: float) -> float:
        return 0.0 if self._noise_cost() is not None else super().guessed_error(tolerance)

    def _noise_cost(self) -> float | None:
        """The cost of the data's noise, if a large fit seems to be within it."""
        point, history, (before, slope) = self.progress.point, self.progress.history, self._slopes
        space = self.problem.space
        if (
            space.dimension <= MOST_FOR_SVD
            or len(history) < 2
            or slope > ORTHOGONAL * point.details.size
        ):
            return None
        residuals = point.details.residuals.values
        cost = min(point.f, space.total(residuals.size) * space.quantile(residuals**2, INLIERS))
        gain = (history[-2].fun - point.f) * min(slope / (before or 1.0), 1.0) ** 2
        is_close = slope <= ORTHOGONAL * math.sqrt(2 * cost) and gain <= cost * min(
            GAIN_FOR_EACH * space.dimension, LARGEST_GAIN
        )
        return cost if is_close else None

    def models(self, state: State, stuck: bool) -> Iterator[Model]:
        """Where the residuals are large, their own curvature counts too."""
        problem, point = self.problem, self.progress.point
        n, m = point.x.size, point.details.residuals.values.size
        is_dense = isinstance(point.details.normal.jacobian, DenseOperator)
        is_small = n <= MOST_FOR_SVD * (1 + is_dense) and m * n <= MOST_DENSE_ENTRIES
        is_small &= not problem.space.ranks.is_shared
        yield ByQr(problem, point) if is_small else ByCg(problem, point, self._noise_cost())
        for model in self.models_by_differences(stuck):
            model.may_be_singular = False  # It cannot tell a null vector from a light row.
            yield model

    def needs_sharper_gradient(self) -> bool:
        return self.progress.last.nit > 0 and self.progress.last.step < CRUDE

    def wants_polish(self) -> bool:
        return False

    def is_diverging(self) -> bool:
        return False

    def check_divergence(self, stuck: bool) -> None:
        """A sum of squares is never unbounded, and x may be in any units."""

    def complete(self, result: Fields) -> None:
        if (
            self.tolerances.gtol is not None
            and self.status == BY_GRADIENT
            and self.progress.last.optimality > self.tolerances.gtol
        ):
            self.status = BY_XTOL if self.tolerances.xtol else BY_FTOL
        result["status"] = self.status
        if self.discrepancy is not None and self.status != BY_DISCREPANCY:
            result["message"] += (
                f" ‖r‖ = {self._misfit():.4g} cannot reach τδ = {self.discrepancy:.4g}."
            )
