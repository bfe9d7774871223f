"""Accelerated proximal gradient steps on a subproblem (FISTA, Beck and Teboulle 2009).

The momentum restarts when it leads uphill (O'Donoghue and Candès 2015). The gradient is linear, so
each step takes one product with the Hessian.
"""

import math

import numpy as np

from largeopt.core.point import EvaluationFailed
from largeopt.linalg.arrays import Vector, inner
from largeopt.nonsmooth.norms import Proximal, Separable
from largeopt.nonsmooth.optimality import Iterate
from largeopt.nonsmooth.subproblem import Subproblem

LENGTHENING, SHORTENING = 0.97, 1.5  # of the step, after a success and a failure
# A proximal point may take so many dual steps, and more as the steps here add up.
DUAL_STEPS, MORE_FOR_EACH = 18, 0.15
LOOK_EVERY = 4  # steps


class Accelerated:
    """`lipschitz` bounds the curvature along the steps, in the `metric`."""

    def __init__(self, subproblem: Subproblem, start: Iterate, lipschitz: float) -> None:
        self.subproblem, self.lipschitz, self.steps = subproblem, lipschitz, 0
        self.now = self.before = start
        self.dual_steps, self.is_concave, self._t = 0, False, 1.0
        norm, curvatures = subproblem.norm, subproblem.curvatures
        self.metric: Vector | float = float(curvatures.mean())
        if isinstance(norm, Separable):
            self.metric = np.tile(norm.image(curvatures).max(axis=0), norm.width)

    def run(self, goal: float, steps: float) -> bool:
        """Returns whether it is done. Like truncated CG, it stops at negative curvature."""
        subproblem, last = self.subproblem, self.steps + steps
        while self.steps < last:
            subproblem.check_time()
            try:
                self.step()
            except EvaluationFailed:  # as differences do when the steps repeat one direction
                if self.now is subproblem.start:
                    raise
                return True
            is_due = self.steps % LOOK_EVERY == 0 or self.steps < LOOK_EVERY
            if self.is_concave or (is_due and subproblem.error(self.completed()) <= goal):
                return True
        return False

    def completed(self) -> Iterate:
        return self.now._replace(y=self.subproblem.norm.multipliers(*self.now))

    def step(self) -> None:
        subproblem, (x, gradient, y) = self.subproblem, self.now
        t = (1 + math.sqrt(1 + 4 * self._t**2)) / 2
        ahead = x + (self._t - 1) / t * (x - self.before.x)
        slope = gradient + (self._t - 1) / t * (gradient - self.before.gradient)
        most = int(DUAL_STEPS + MORE_FOR_EACH * self.steps)
        while True:
            length = 1 / (self.lipschitz * self.metric)
            problem = Proximal(ahead - length * slope, length, subproblem.box, ahead, most)
            new, y, dual_steps = subproblem.norm.proximal(problem, y)
            move = new - ahead
            change, weighted = subproblem.product(move), self.metric * move
            curvature = inner(move, change) / (inner(move, weighted) or 1.0)
            self.steps, self.dual_steps = self.steps + 1, self.dual_steps + dual_steps
            if not math.isfinite(curvature):
                raise FloatingPointError
            if curvature <= self.lipschitz:
                break
            self.lipschitz = max(SHORTENING * self.lipschitz, curvature)
        self.is_concave |= curvature < 0
        self.lipschitz *= LENGTHENING
        self._t = 1.0 if inner(weighted, new - x) < 0 else t
        self.before, self.now = self.now, Iterate(new, slope + change, y)
