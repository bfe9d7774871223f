"""What the models with a Hessian share: a search along Newton's step."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from largeopt.core.point import EvaluationFailed, Point, Trial
from largeopt.core.problem import Problem
from largeopt.core.stopping.estimate import NOISIEST
from largeopt.core.stopping.model import TOLERANCE, Correction, Model, ratios
from largeopt.descent.descent import BEYOND, Proposal, follow
from largeopt.descent.search.wolfe import StrongWolfe
from largeopt.linalg.arrays import Mask, Vector

# An accurate search, since Newton's step goes only a part of the way to a degenerate minimum.
_SEARCH = StrongWolfe(c2=0.1, max_trials=20)
# An unknown is tried at zero once it has shrunk this much. Those with such an error go first.
SHRUNK, UNRESOLVED = 1e-4, 0.05
SHORT_OF = 0.9  # Towards a degenerate point, Newton's step goes less than this share of the way.
NEARLY = 0.999  # of a step whose end has been evaluated already
UNSURE = 3.0  # A gradient within this many times its own error shows no way down.


class NewtonModel(Model):
    def __init__(self, problem: Problem, point: Point) -> None:
        super().__init__(problem, point)
        self.free = free_entries(problem, point)
        self.residual, self.uncertainty = point.projected, self.objective.gradient_error(point)
        if self.uncertainty is not None:
            self.uncertainty = np.copysign(self.uncertainty, point.g) * self.free
            self.residual = self.residual + self.uncertainty

    def change_at(self, x: Vector) -> Vector:
        return super().change_at(x) * self.free

    def within_bounds(
        self, solve: Callable[[Vector, Mask], tuple[Vector, Vector]], start: Vector | float = 0.0
    ) -> Correction:
        """An unknown that meets a bound is held there, and the rest are solved for again.

        `solve(step, free)` gives the way on from a step, and any error that is hidden from that.
        """
        x, box, free = self.point.x, self.objective.box, self.free.copy()
        step, hidden = np.zeros(x.size) + start, np.zeros(x.size)
        while free.any():
            onward, hidden = solve(step, free)
            if box is None:
                return Correction(onward, np.abs(onward) + hidden)
            room = ratios(np.where(onward > 0, box.upper, box.lower) - (x + step), onward)
            room[onward == 0] = np.inf
            share = min(max(BEYOND * room.min(), 0.0), 1.0)
            step += share * onward
            if share == 1:
                break
            free &= room > share
        return Correction(step, np.abs(step) + hidden * free)

    def is_within_uncertainty(self) -> bool:
        known = self.uncertainty
        return known is not None and self.size(self.point.projected) <= UNSURE * self.size(known)

    def search(self, correction: Correction) -> Point | None:
        point, step = self.point, correction.step
        if self.is_within_uncertainty():
            return None
        if at_zero := self.at_zero(correction):
            return at_zero
        proposal = Proposal(step.copy(), self.space.dot(point.g, step))
        new = self._if_better(follow(self.problem, point, proposal, _SEARCH, diagnose=False))
        if new is None and self.space.all(np.abs(step) <= NOISIEST * self.scales):
            with suppress(EvaluationFailed):  # Noise in f may hide what the gradient still shows.
                return self.after(NEARLY * step)
        return new

    def at_zero(self, correction: Correction) -> Point | None:
        """No error is small beside an unknown that goes to zero, so zero itself is tried."""
        x, space, (step, error) = self.point.x, self.space, correction
        scales = self.objective.scales
        largest = max(space.largest(scales.travelled(x)), space.largest(scales.own(x)))
        has_shrunk = (error > TOLERANCE * self.scales) & (x != 0) & (np.abs(x) <= SHRUNK * largest)
        for vanishes in has_shrunk & (error > UNRESOLVED * np.abs(x)), has_shrunk:
            if space.any(vanishes):
                with suppress(EvaluationFailed):
                    there = self.objective.moved(x, 1.0, np.where(vanishes, -x, step))
                    trial = self.objective.value(there)
                    if trial.f <= self.point.f + self.objective.rounding(self.point.f):
                        trial = self._beyond(
                            trial, vanishes & (np.abs(step) < SHORT_OF * np.abs(x))
                        )
                        return self._if_better(self.objective.differentiate(trial))
        return None

    def _beyond(self, trial: Trial, is_degenerate: Mask) -> Trial:
        """Zero may be a point of inflection, as that of x³ is."""
        with suppress(EvaluationFailed):  # It does if there are none, since x is then the same.
            other = self.objective.value(
                self.objective.moved(trial.x, -1.0, self.point.x * is_degenerate)
            )
            if other.f < trial.f - self.objective.rounding(trial.f):
                return other
        return trial

    def _if_better(self, new: Point | None) -> Point | None:
        is_lower = new and new.f < self.point.f - self.objective.rounding(self.point.f)
        return new if new and (is_lower or self.contracts_at(new)) else None


def free_entries(problem: Problem, point: Point) -> Mask:
    box = problem.objective.box
    return np.ones(point.x.size, bool) if box is None else ~box.held(point.x, point.g)


def difference_steps(problem: Problem, point: Point, sizes: Vector) -> Vector:
    """For gradients that change over `sizes`, and are rounded as x is."""
    objective, x = problem.objective, point.x
    if objective.is_differenced:
        return objective.hessian_steps(point)
    return math.sqrt(objective.precision) * np.sqrt(sizes) * np.sqrt(np.maximum(np.abs(x), sizes))
