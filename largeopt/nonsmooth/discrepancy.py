"""Morozov's discrepancy principle: the weight at which the residuals are as large as the noise.

The weight follows a secant in log‖r‖ against its own logarithm. Each solve starts from the last,
and is only as accurate as the mismatch calls for.
"""

import math
from dataclasses import dataclass

import numpy as np

from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import Point
from largeopt.nonsmooth.norms import lengths
from largeopt.nonsmooth.problem import PenalisedProblem
from largeopt.nonsmooth.proximal_newton import ProximalNewton, ProximalState
from largeopt.typing import Fields

MATCHED = 1e-4  # ‖r‖, relative to the noise
FIRST_SHARE = 0.1  # of the steepest slope, which the first weight can balance
LOOSEST, ACCURACY = 1e-2, 0.1  # of a solve, and relative to the mismatch
LONGEST, LENGTHENING, FIRST_SLOPE = math.log(10), 3.0, 0.5
LEVEL = 1e-3  # share of the mismatch. If the longest step changes it by less, ‖r‖ has levelled off.

BELOW_THE_NOISE = "‖r‖ is below the noise however large the weight."


@dataclass
class SearchState(ProximalState):
    last: list[float] | None = None  # the logarithm of the last weight, and its mismatch
    weighed_at: int = 0  # the steps at the last change of the weight

    saved = ProximalState.saved | {"last": "last", "weighed_at": "weighed_at"}


def mismatch(point: Point, noise: float) -> float:
    return math.log(max(math.sqrt(2 * point.f) / noise, 1e-300))


def saturation(problem: PenalisedProblem, point: Point) -> float:
    """The largest multiplier, as a share of its weight. Under 1, the penalty is zero, and a larger
    weight would change nothing."""
    weights, y = problem.norm.weights, problem.measured(point).at.y
    return float((lengths(y) / np.where(weights > 0, weights, math.inf)).max())


def is_saturated(problem: PenalisedProblem, point: Point) -> bool:
    return saturation(problem, point) > 1 - MATCHED


@dataclass(frozen=True)
class WeightSearch(ProximalNewton):
    name: str = "proximal-newton, discrepancy"
    noise: float = 1.0
    has_guess: bool = False

    def start(self, problem: PenalisedProblem, point: Point) -> SearchState:
        return SearchState(point)

    def step(self, problem: PenalisedProblem, state: SearchState) -> None:  # type: ignore[override]
        point = state.point
        excess, measured = mismatch(point, self.noise), problem.measured(point)
        accuracy = max(min(ACCURACY * abs(excess), LOOSEST), problem.tolerance)
        is_wrong = excess > MATCHED or (excess < -MATCHED and is_saturated(problem, point))
        if not state.steps:
            usual = FIRST_SHARE * (np.abs(point.g) / measured.gauge.units).max()
            # The slope shrinks about as ‖r‖ does. A guess far below that is slow to come back from.
            least = usual * math.exp(-max(excess, 0.0))
            problem.factor *= max(least, 1.0) if self.has_guess else usual or 1.0
        elif is_wrong and measured.error <= accuracy and state.steps > state.weighed_at:
            change = self._change(problem, state, excess)
            state.weighed_at, problem.factor = state.steps, problem.factor * change
            problem.renew(measured.at.y * (change if state.last else 1.0))
            return
        super().step(problem, state)

    def _change(self, problem: PenalisedProblem, state: SearchState, excess: float) -> float:
        """The factor for the weight."""
        last, here = state.last, math.log(problem.factor)
        if not is_saturated(problem, state.point):
            state.last = None
            return max(saturation(problem, state.point), 1e-8) / 2
        slope, longest = FIRST_SLOPE, LONGEST
        if last is not None:
            run, rise = here - last[0], excess - last[1]
            if abs(run) >= 0.99 * LONGEST and abs(rise) < LEVEL * abs(excess):
                self._end_if_level(problem, state.point, excess)
            slope = min(max(rise / run, 1e-6), 1.0)
            longest = min(abs(run) * (LENGTHENING if excess * last[1] > 0 else 0.9), LONGEST)
        state.last = [here, excess]
        return math.exp(min(max(-excess / slope, -longest), longest))

    def _end_if_level(self, problem: PenalisedProblem, point: Point, excess: float) -> None:
        """‖r‖ levels off at both ends. At the upper one the penalty outweighs it, which at the
        lower one happens only if ‖r‖ is lost in rounding."""
        measured = problem.measured(point)
        is_upper = measured.penalty > point.f > problem.objective.rounding(point.f) / LEVEL
        if excess < 0 and is_upper and measured.error <= problem.tolerance:
            raise Halt(Outcome.converged, BELOW_THE_NOISE)
        if excess > 0 and measured.penalty < LEVEL * point.f:
            raise Halt(
                Outcome.stalled,
                f"No weight brings ‖r‖ down to the noise of {self.noise:.6g}: it levels off at "
                f"{self.noise * math.exp(excess):.6g}. noise is the norm of the whole noise.",
            )

    def report(self, problem: PenalisedProblem, state: ProximalState) -> Fields:
        weights = problem.norm.weights
        weight = float(weights[0]) if np.ptp(weights) == 0 else weights
        return super().report(problem, state) | {"weight": weight}
