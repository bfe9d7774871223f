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
LONGEST, FIRST_SLOPE = math.log(10), 0.5
LEVEL = 1e-3  # share of the mismatch. If a long step gains less, no weight will do.


@dataclass
class SearchState(ProximalState):
    last: list[float] | None = None  # the logarithm of the last weight, and its mismatch
    longest: float = LONGEST

    saved = ProximalState.saved | {"last": "last", "longest": "longest"}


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
        if not (self.has_guess or state.steps):
            problem.factor *= FIRST_SHARE * (np.abs(point.g) / measured.gauge.units).max() or 1.0
        elif is_wrong and measured.error <= accuracy:
            self._reweigh(problem, state, excess)
            return
        super().step(problem, state)

    def _reweigh(self, problem: PenalisedProblem, state: SearchState, excess: float) -> None:
        here, slope, y = math.log(problem.factor), FIRST_SLOPE, problem.measured(state.point).at.y
        if not is_saturated(problem, state.point):
            problem.factor *= max(saturation(problem, state.point), 1e-8) / 2
            problem.renew(problem.norm.projected(y))
            state.last = None
            return
        if state.last is not None:
            run, rise = here - state.last[0], excess - state.last[1]
            if run <= -0.99 * LONGEST and abs(rise) < LEVEL * excess:
                raise Halt(
                    Outcome.stalled,
                    f"No weight brings ‖r‖ down to the noise of {self.noise:.6g}: it levels off at "
                    f"{self.noise * math.exp(excess):.6g}. noise is the norm of the whole noise.",
                )
            slope = min(max(rise / run, 1e-6), 1.0)
            state.longest = (
                min(state.longest, abs(run))
                if excess * state.last[1] < 0
                else min(2 * state.longest, LONGEST)
            )
        change = math.exp(min(max(-excess / slope, -state.longest), state.longest))
        state.last, problem.factor = [here, excess], problem.factor * change
        problem.renew(change * y)

    def report(self, problem: PenalisedProblem, state: ProximalState) -> Fields:
        weights = problem.norm.weights
        weight = float(weights[0]) if np.ptp(weights) == 0 else weights
        return super().report(problem, state) | {"weight": weight}
