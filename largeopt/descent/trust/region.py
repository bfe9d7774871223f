"""A method made of a quadratic model and a region in which it is trusted."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.probes import check_slope
from largeopt.core.problem import Problem, Stall
from largeopt.core.settings import require_part
from largeopt.derivatives.hessians import HessianMatrix
from largeopt.descent.descent import steepest_descent
from largeopt.descent.newton.saddle import leave_saddle
from largeopt.descent.search.interpolation import quadratic_minimizer
from largeopt.descent.search.line import Line, Sample
from largeopt.linalg.arrays import Vector
from largeopt.typing import Fields

MOST_BACKTRACKS = 60
SUSPICIOUS = 1e-3  # share of the model's step


M = TypeVar("M")


class ModelStep(NamedTuple):
    step: Vector
    curvature: float  # p·Bp


class TrustModel(Protocol[M]):
    """A quadratic model g·p + ½p·Bp. What it learns on the way is its memory, of type M."""

    trust_name: ClassVar[str]
    sees_curvature: ClassVar[bool]  # Whether B is the Hessian, which can tell a saddle.

    def start(self, problem: Problem, point: Point) -> M: ...

    def within(self, problem: Problem, memory: M, point: Point, radius: float) -> ModelStep | None:
        """Its minimum over ‖p‖ ≤ radius. None if it has nothing better than steepest descent."""

    def learn(self, problem: Problem, memory: M, old: Point, new: Point, taken: Any) -> None:
        """Takes in a step. `taken` is None if that was not the model's."""

    def report(self, problem: Problem, memory: M) -> Fields: ...


@dataclass
class TrustState(Generic[M]):
    point: Point
    memory: M
    radius: float

    saved = {"point": "point", "memory": "memory", "radius": "radius"}


@dataclass(frozen=True)
class TrustRegion(Generic[M]):
    """A method that minimises a quadratic model within a radius, and adapts the radius.

    It takes no bounds. A rejected step is shortened and not solved for again (Nocedal and Yuan
    1998). The radius is measured in the metric, whatever the preconditioner, so it keeps its
    meaning when that changes.

    Parameters
    ----------
    model : object
        `NewtonCg`, `ExactModel`, `Sr1Model` or `BfgsModel`.
    first_radius : float, optional
        By default it is the norm of x0, or of a vector of ones if that is more.
    max_radius : float, optional
        The radius never grows past it.
    eta : float, optional
        A step is taken if the actual decrease is over this share of the predicted one.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import Sr1Model, TrustRegion
    >>> method = TrustRegion(Sr1Model(), first_radius=0.5)
    >>> lo.minimize(lo.rosen, [-1.2, 1], jac=lo.rosen_der, method=method).success
    True
    """

    model: TrustModel[M]
    first_radius: float | None = None
    max_radius: float = math.inf
    eta: float = 1e-4

    def __post_init__(self) -> None:
        require_part("model", self.model, "within", "ExactModel()")
        if not (self.max_radius > 0 and (self.first_radius or 1.0) > 0 and 0 <= self.eta <= 0.25):
            raise ValueError("the radii must be positive, and eta from 0 to 0.25")

    @property
    def name(self) -> str:
        return self.model.trust_name

    def start(self, problem: Problem, point: Point) -> TrustState[M]:
        space = problem.space
        radius = self.first_radius or max(space.norm(point.x), space.norm(np.ones(space.size)))
        return TrustState(point, self.model.start(problem, point), min(radius, self.max_radius))

    def step(self, problem: Problem, state: TrustState[M]) -> None:
        old, space = state.point, problem.space
        taken = self.model.within(problem, state.memory, old, state.radius)
        found = taken and self._backtrack(problem, old, taken)
        if found is None and not (taken and self.model.sees_curvature):
            taken, steepest = None, ModelStep(self._steepest_step(problem, state), 0.0)
            found = self._backtrack(problem, old, steepest)
        step = (taken or steepest).step
        if found is None:
            raise Stall(step)
        sample, rho = found
        assert sample.point is not None
        self.model.learn(problem, state.memory, old, sample.point, taken)
        radius = self._next_radius(state.radius, sample.t, space.norm(step), rho)
        # If noise in f forced a tiny step, the radius must be able to recover.
        state.radius = max(radius, SUSPICIOUS * state.radius)
        state.point = sample.point

    def _steepest_step(self, problem: Problem, state: TrustState[M]) -> Vector:
        direction = steepest_descent(problem, state.point, problem.space.riesz).direction
        return state.radius / (problem.space.norm(direction) or 1.0) * direction

    def _backtrack(
        self, problem: Problem, point: Point, proposed: ModelStep
    ) -> tuple[Sample, float] | None:
        """The sample that is taken, and its ρ."""
        (step, curvature), t = proposed, 1.0
        line = Line(problem, point, step, problem.space.dot(point.g, step))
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
                if t < SUSPICIOUS and problem.objective.suspect:
                    check_slope(problem, point, step)  # It also measures any noise in f.
                return sample, sample.change / predicted
            shorter = quadratic_minimizer(line.start, sample)
            t = min(shorter, t / 2) if shorter > t / 10 else t / 10
        return None

    def _next_radius(self, radius: float, t: float, length: float, rho: float) -> float:
        if rho < 0.25:
            return t * length / 2
        if t < 1:
            return t * length * (2.0 if rho > 0.75 and t < 0.5 else 1.0)
        growth = 4.0 if rho > 0.95 else 2.0 if rho > 0.75 else 1.0
        return min(max(radius, growth * length), self.max_radius)

    def escape(self, problem: Problem, state: TrustState[M]) -> bool:
        if not self.model.sees_curvature:
            return False
        lower = leave_saddle(problem, state.point, state.radius)
        if lower is not None:
            state.point, state.memory = lower, self.model.start(problem, lower)
        return lower is not None

    def report(self, problem: Problem, state: TrustState[M]) -> Fields:
        known = (
            problem.hessian.known_at(state.point)
            if isinstance(problem.hessian, HessianMatrix)
            else None
        )
        return ({} if known is None else {"hess": known}) | self.model.report(problem, state.memory)
