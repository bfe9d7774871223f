"""What a constrained run supplies to the stop rule."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from largeopt.constrained.kkt_model import ROUNDING, KktModel
from largeopt.constrained.objective import constrained
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem
from largeopt.core.stopping.conditions import Conditions, Tolerances
from largeopt.core.stopping.divergence import DIVERGED
from largeopt.core.stopping.estimate import NOISIEST
from largeopt.core.stopping.model import TOLERANCE, Model, ratios
from largeopt.core.stopping.progress import Progress
from largeopt.descent.stopping.conditions import CRUDE
from largeopt.linalg.arrays import Vector, inner
from largeopt.linalg.operators import row_sizes
from largeopt.linalg.spaces.space import Survey

# The residuals at which the error is estimated, relative to their terms.
STATIONARY, COMPLEMENTARY, FEASIBLE = 1e-7, 1e-9, 1e-10
FEASIBLE_AT_MOST = 1e-8  # whatever the terms, since users read `violation` as it is
WHEN_STUCK = 100  # times each of those
UNSURE = 3e-3  # error of a differenced gradient, relative to its terms
PATIENCE = 8  # iterations in which the residuals do not halve, after which a run counts as stuck
LOST, STILL = 300, 30  # iterations that improve on nothing, and in which x does not move


class KktConditions(Conditions):
    """`excess` is the largest residual, and `infeasibility` that of a row, over what is allowed."""

    saved = Conditions.saved | {
        "units": "units",
        "first_size": "first_size",
        "curvatures": "curvatures",
        "largest_terms": "largest_terms",
        "least_excess": "least_excess",
        "last_gain": "last_gain",
        "last_best": "last_best",
        "best": "best",
        "best_rank": "best_rank",
        "violation": "violation",
        "infeasibility": "infeasibility",
        "excess": "excess",
    }

    def __init__(self, progress: Progress, tolerances: Tolerances) -> None:
        super().__init__(progress, tolerances)
        self.objective, start = constrained(self.problem), progress.point
        self.units = self.objective.units(start, self.problem.hessian)
        self.first_size = self.units.length(start.x)
        self.curvatures = np.zeros(start.x.size)  # how g changes when x changes by its own size
        self.largest_terms = np.zeros(start.x.size)  # of each entry of the gradient, so far
        self.least_excess, self.last_gain, self.last_best = math.inf, 0, 0
        self.best, self.best_rank = start, (math.inf, math.inf)

    def optimality(self, point: Point, survey: Survey) -> float:
        objective, (c, jacobian, y, z) = self.objective, point.details
        constraints, bounds, before = objective.constraints, objective.bounds, self.progress.point
        units = self.units  # Up to the last line, x and the gradients are measured in these.
        g, sizes = np.abs(point.g * units.x), np.abs(point.x / units.x)
        sizes = np.maximum(sizes, min(max(sizes.max(), self.first_size), 1.0) or 1.0)
        if moved := float((np.abs(point.x - before.x) / units.x).max() / sizes.max()):
            change = np.abs(point.g - before.g) * units.x / moved
            self.curvatures = np.maximum(change, self.curvatures / 10)
        misses = np.abs(constraints.excess(c))
        terms = row_sizes(jacobian, sizes * units.x) + np.abs(c)
        pull = jacobian.transposed_times(y)
        residual, pull = np.abs(point.g + pull - z), np.abs(pull * units.x)
        excuse = COMPLEMENTARY * inner(g, sizes)  # the most that rounding can hide of a product
        complementarity = max(
            _largest_product(y, (constraints.upper - c, c - constraints.lower), terms, excuse),
            _largest_product(
                z, (point.x - bounds.lower, bounds.upper - point.x), sizes * units.x, excuse
            ),
        )
        steepness = max(float(g.max()), min(units.f, 1.0))
        # Each entry is judged alone, since a multiplier may take up a huge one.
        own = np.minimum(np.maximum(g, pull), 10 * steepness) + min(steepness, 1.0)
        errors = objective.gradient_error(point)
        doubt = FEASIBLE * constraints.are_differenced * pull.max()
        doubt += 0.0 if errors is None else errors * units.x
        floor = 10 * ROUNDING * self.curvatures + np.minimum(doubt, NOISIEST * own)
        gtol = self.tolerances.gtol or 0.0
        allowed = np.maximum(np.minimum(FEASIBLE * terms, FEASIBLE_AT_MOST), ROUNDING * terms)
        most_product = COMPLEMENTARY * steepness * min(sizes.max(), 10) + (floor * sizes).max()
        self.violation = float(misses.max(initial=0.0))
        self.infeasibility = float(ratios(misses, np.maximum(allowed, gtol)).max(initial=0.0))
        self.excess = max(
            self.infeasibility,
            float(ratios(residual, np.maximum((STATIONARY * own + floor) / units.x, gtol)).max()),
            complementarity / max(float(most_product), gtol, 1e-300),
        )
        if errors is not None:  # A gradient that is this unsure confirms nothing.
            is_unsure = (errors * units.x > UNSURE * own).any()
            self.excess = max(self.excess, 2.0 * WHEN_STUCK * is_unsure)
        if objective.scales.typical is not objective.scales.given:
            # Units that were found may be wrong, and then only its own past can judge an entry.
            self.largest_terms = np.maximum(self.largest_terms, np.maximum(g, pull))
            allowed = (NOISIEST * self.largest_terms + floor) / units.x
            self.excess = max(self.excess, float(ratios(residual, np.maximum(allowed, gtol)).max()))
        return max(float(residual.max()), complementarity, self.violation)

    def observe(self, before: Point) -> None:
        super().observe(before)
        point, last = self.progress.point, self.progress.last
        has_left = self.least_excess <= WHEN_STUCK and last.step > 1e-2  # as from a saddle
        if self.excess < self.least_excess / 2 or has_left:
            self.least_excess, self.last_gain = self.excess, last.nit
        rank = self.violation * (self.infeasibility > WHEN_STUCK), point.f
        if rank <= self.best_rank:
            self.last_best = last.nit if rank < self.best_rank else self.last_best
            self.best, self.best_rank = point, rank

    def revise(self) -> None:
        point = self.progress.point
        self.least_excess, self.last_gain = self.excess, self.progress.last.nit
        if self.best.x is point.x and self.best.f != point.f:
            self.best, self.best_rank = point, (math.inf, math.inf)

    def met(self, stuck: bool) -> str | None:
        bounds, c = self.objective.bounds, self.progress.point.details.c
        if self.infeasibility > WHEN_STUCK and np.array_equal(bounds.lower, bounds.upper):
            excess = self.objective.constraints.excess(c)
            raise Halt(Outcome.infeasible, infeasibility_message(self.problem, excess))
        gtol, optimality = self.tolerances.gtol, self.progress.last.optimality
        if gtol and optimality <= gtol:
            return f"The optimality conditions hold to {optimality:.1e}."
        is_near = self.infeasibility <= WHEN_STUCK and self.excess <= WHEN_STUCK**2
        return self.small_change() if is_near else None

    def _is_slow(self) -> bool:
        return self.progress.last.nit - self.last_gain >= PATIENCE

    def tolerance(self, stuck: bool) -> float | None:
        is_default = self.tolerances.gtol is None or self.tolerances.is_lenient
        allowed = WHEN_STUCK if stuck or self._is_slow() else 1.0
        return TOLERANCE if is_default and self.excess <= allowed else None

    def guessed_error(self, tolerance: float) -> float:
        return 0.0

    def models(self, state: Any, stuck: bool) -> Iterator[Model]:
        problem, point = self.problem, self.progress.point
        with suppress(EvaluationFailed):
            hessian = state.curvature.near(problem, point)
            yield KktModel(problem, point, hessian, state.units, stuck or self._is_slow())

    def needs_sharper_gradient(self) -> bool:
        return self.progress.last.nit > 0 and self.progress.last.step < CRUDE

    def is_idle(self) -> bool:
        progress, nit = self.progress, self.progress.last.nit
        is_frozen = (
            nit - self.last_gain >= STILL
            and progress.distance_since(nit - STILL) <= TOLERANCE / WHEN_STUCK
        )
        return nit - max(self.last_gain, self.last_best) >= LOST or is_frozen

    def is_diverging(self) -> bool:
        point, (_, jacobian, y, z) = self.progress.point, self.progress.point.details
        residual = point.g + jacobian.transposed_times(y) - z
        return self.divergence.is_under_way(inner(np.abs(residual), np.abs(point.x)))

    def check_divergence(self, stuck: bool) -> None:
        if self.infeasibility <= WHEN_STUCK**2:
            # It may have had to rise, to get feasible.
            if self.progress.last.fun < self.progress.history[0].fun:
                super().check_divergence(stuck)
        elif self.divergence.growth > DIVERGED:
            is_far = self.units.length(self.best.x) > math.sqrt(DIVERGED) * max(self.first_size, 1)
            if is_far and self.best_rank < (0.0, self.progress.history[0].fun):
                super().check_divergence(stuck)
            message = "x diverged outside the constraints. Bounds on it would prevent that."
            raise Halt(Outcome.stalled, message)

    def why_stalled(self) -> str:
        return (
            f"No step makes progress, though the optimality conditions still err by "
            f"{self.progress.last.optimality:.2e}. The functions may be noisy, not smooth or badly "
            "scaled, or the active constraints may have zero or dependent gradients, as c(x)² = 0 "
            "has."
        )

    def best_point(self, last: Point) -> Point:
        """The lowest of those that are feasible, or else the least infeasible."""
        return self.best


def infeasibility_message(problem: Problem, excess: Vector) -> str:
    name_of, sizes = constrained(problem).constraints.name_of, np.abs(excess)
    worst = [
        row
        for row in np.argsort(-sizes, kind="stable")[:3].tolist()
        if sizes[row] > 1e-3 * sizes.max()
    ]
    listed = ", ".join(f"{name_of(row)} by {sizes[row]:.3g}" for row in worst)
    return (
        f"The constraints cannot be met near here. x violates them least, and misses {listed}. "
        "If they are not convex, another start may do better."
    )


def _largest_product(
    multipliers: Vector, rooms: tuple[Vector, Vector], sizes: Vector, excuse: float
) -> float:
    """Of a multiplier and the room to its bound, which counts up to `sizes`. The `rooms` are for
    a positive multiplier and for a negative one."""
    room = np.minimum(abs(np.where(multipliers > 0, *rooms)), sizes) * (rooms[0] + rooms[1] != 0)
    weights = np.abs(multipliers)
    return float((weights * room - np.minimum(ROUNDING * weights * sizes, excuse)).max(initial=0.0))
