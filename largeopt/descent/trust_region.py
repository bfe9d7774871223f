"""Newton's method in a trust region, with the truncated CG of Steihaug and Toint."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from largeopt.core.objective import EvaluationFailed, Point
from largeopt.core.problem import Problem, Stall
from largeopt.descent.descent import steepest_descent
from largeopt.descent.interpolation import quadratic_minimizer
from largeopt.descent.line import Line, Sample
from largeopt.descent.newton import NewtonCg, NewtonMemory
from largeopt.descent.saddle import leave_saddle
from largeopt.linalg.arrays import Vector

MOST_BACKTRACKS = 60


@dataclass
class TrustState:
    point: Point
    memory: NewtonMemory
    radius: float


@dataclass(frozen=True)
class TrustRegion:
    """Takes a step when ρ, the actual decrease over the predicted one, exceeds η.

    A rejected step is shortened and not solved for again (Nocedal and Yuan 1998). The radius is
    measured in the metric, whatever the preconditioner, so it keeps its meaning when that changes.
    """

    name: str = "trust-ncg"
    model: NewtonCg = field(default_factory=NewtonCg)
    first_radius: float | None = None
    max_radius: float = math.inf
    eta: float = 1e-4

    def start(self, problem: Problem, point: Point) -> TrustState:
        space = problem.space
        radius = self.first_radius or max(space.norm(point.x), space.norm(np.ones(space.size)))
        return TrustState(point, self.model.start(problem, point), min(radius, self.max_radius))

    def step(self, problem: Problem, state: TrustState) -> None:
        old, space = state.point, problem.space
        cg = self.model.solve_model(problem, state.memory, old, state.radius)
        step = cg.x if cg else self._steepest_step(problem, state)
        line = Line(problem, old, step, space.dot(old.g, step))
        curvature = -2 * (cg.decrease + line.slope) if cg else 0.0
        modelled = cg is not None
        del cg

        sample, rho = self._backtrack(line, curvature)
        assert sample.point is not None
        self.model.learn(problem, state.memory, old, sample.point, restart=not modelled)
        state.radius = self._next_radius(state.radius, sample.t, space.norm(step), rho)
        state.point = sample.point

    def _steepest_step(self, problem: Problem, state: TrustState) -> Vector:
        direction = steepest_descent(problem, state.point, problem.space.riesz).direction
        return state.radius / (problem.space.norm(direction) or 1.0) * direction

    def _backtrack(self, line: Line, curvature: float) -> tuple[Sample, float]:
        t = 1.0
        for _ in range(MOST_BACKTRACKS):
            predicted = t * (line.slope + t * curvature / 2)
            if not -math.inf < predicted < 0:
                break
            try:
                sample = line.sample(t, self.eta * predicted)
            except EvaluationFailed:
                t *= 0.3
                continue
            if sample.point and sample.change < self.eta * predicted:
                return sample, sample.change / predicted
            shorter = quadratic_minimizer(Sample(0.0, 0.0, line.slope), sample)
            t = min(shorter, t / 2) if shorter > t / 10 else t / 10
        raise Stall(line.direction)

    def _next_radius(self, radius: float, t: float, length: float, rho: float) -> float:
        if rho < 0.25:
            return t * length / 2
        if t < 1:
            return t * length * (2.0 if rho > 0.75 and t < 0.5 else 1.0)
        growth = 4.0 if rho > 0.95 else 2.0 if rho > 0.75 else 1.0
        return min(max(radius, growth * length), self.max_radius)

    def escape(self, problem: Problem, state: TrustState) -> bool:
        lower = leave_saddle(problem, state.point, state.radius)
        if lower is not None:
            state.point, state.memory = lower, self.model.start(problem, lower)
        return lower is not None

    def report(self, problem: Problem, state: TrustState) -> dict[str, Any]:
        return self.model.report(problem, state.memory)
