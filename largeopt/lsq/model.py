"""The linear model of the residuals, and its minimum."""

import math
from contextlib import suppress

from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem
from largeopt.core.stopping.conditions import Tolerances
from largeopt.descent.newton.box_model import BoxModel
from largeopt.linalg.arrays import EPS, Mask, Vector
from largeopt.linalg.composite.normal import Damped, undamped
from largeopt.linalg.krylov.cg import ConjugateGradients
from largeopt.linalg.krylov.solve import Krylov, System
from largeopt.linalg.precond.normal import MOST_FOR_SVD
from largeopt.linalg.spaces.space import Space
from largeopt.lsq.objective import nonzero, scaled_norm

LOOSEST, TIGHTEST = 0.1, 5e-3  # forcing terms
# Shares of the cost that are worth going on for, when the unknowns are few and when they are many.
WORTHWHILE_IF_FEW, WORTHWHILE = 1e-12, 1e-6
VANISHED = 1e-15  # residuals, relative to the terms that make them up


class LinearModel:
    """g·p + ½p·(JᵀWJ + λB)p. CG stops once its residual has fallen by the factor `forcing`,
    with each entry measured against the length of its column, or once it has gained `wanted`."""

    def __init__(
        self,
        problem: Problem,
        point: Point,
        matrix: Damped,
        forcing: float,
        wanted: float = math.inf,
    ) -> None:
        self.problem, self.point, self.matrix = problem, point, matrix
        self.forcing, self.wanted = forcing, wanted
        self.is_unfinished = False
        self.per_length = 1 / nonzero(point.details.lengths)

    def minimum(self) -> Vector:
        """Within the bounds."""
        point, box = self.point, self.problem.objective.box
        if box is None:
            return self.solve(-point.g, None)
        free = ~box.held(point.x, point.g)
        direction = self.solve(-point.projected, free)
        model = BoxModel(point, box, self.matrix)
        step = model.descend(direction, free, self.solve)
        self.is_unfinished = model.is_unfinished
        return step

    def solve(self, rhs: Vector, free: Mask | None) -> Vector:
        problem, space = self.problem, self.problem.space
        free = None if free is None or space.all(free) else free
        rounding = EPS * self.point.details.size * math.sqrt(space.dimension)  # in Jᵀr
        target = max(self.forcing * space.residual_norm(rhs * self.per_length), rounding)

        def enough(cg: Krylov) -> bool:
            assert isinstance(cg, ConjugateGradients)
            left = space.residual_norm(cg.residual * self.per_length)
            return left <= target or cg.decrease >= self.wanted

        cg = ConjugateGradients(
            System(
                space,
                self.matrix.on(free),
                rhs,
                0.0,
                20 + 2 * space.dimension,
                check_time=problem.limits.check_time,
                free=free,
                enough=enough,
            )
        )
        try:
            problem.preconditioning.solve(cg, self.point.x)
        finally:
            problem.ncg += cg.steps
        self.wanted -= cg.decrease
        return cg.x if free is None else cg.x * free


def forcing_after(space: Space, old: Point, new: Point) -> float:
    """Eisenstat and Walker's choice 2."""
    before, now = (
        scaled_norm(space, point.projected, point.details.lengths) for point in (old, new)
    )
    ratio = min(now / before, 1.0) if before else 1.0
    return min(max(0.9 * ratio * ratio, TIGHTEST), LOOSEST)


def look_further(problem: Problem, point: Point, asked: Tolerances) -> Point | None:
    """A point along the undamped step that gains more than a test on the step or on the decrease
    allows. Damping alone may have made those small."""
    share, details = max(asked.ftol or 0.0, asked.xtol or 0.0), point.details
    if not share or details.size <= VANISHED * details.terms_size:
        return None
    if asked.gtol and problem.space.largest(point.projected) <= asked.gtol:
        return None
    share = max(share, WORTHWHILE_IF_FEW if problem.space.dimension <= MOST_FOR_SVD else WORTHWHILE)
    return lower_point(problem, point, undamped_step(problem, point), share * point.f)


def undamped_step(problem: Problem, point: Point, forcing: float = LOOSEST) -> Vector:
    return LinearModel(problem, point, undamped(point.details.normal), forcing).minimum()


def lower_point(problem: Problem, point: Point, step: Vector, gain: float) -> Point | None:
    """Along the step, and lower by at least `gain`."""
    objective, details = problem.objective, point.details
    gain, slope = gain + objective.rounding(point.f), problem.space.dot(point.g, step)
    for t in (10.0**-k for k in range(12)):
        if not -t * slope > 2 * gain:
            break
        with suppress(EvaluationFailed):
            trial = objective.value(objective.moved(point.x, t, step))
            # Far along a null vector of J, rounding alone can make the cost look lower.
            blur = 16 * EPS * details.size * problem.space.residual_norm(t * step * details.lengths)
            if trial.f < point.f - gain - blur:
                return objective.differentiate(trial)
    return None
