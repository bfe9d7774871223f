"""Leaving a stationary point that is not a minimum."""

import math

from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem
from largeopt.descent.newton.truncated import run_cg
from largeopt.descent.search.line import Line
from largeopt.linalg.krylov.solve import Stop

MISS_CHANCE = 1e-3
TRIALS = 16


def leave_saddle(problem: Problem, point: Point, radius: float) -> Point | None:
    """A lower point along a direction of negative curvature, if one is found.

    CG on a random right-hand side cannot shrink the part of the residual that lies along a negative
    eigenvector. So it meets negative curvature before it converges, unless that part happens to be
    tiny (Royer, O'Neill and Wright 2020).
    """
    space = problem.space
    rhs = space.random(point.serial)
    if (box := problem.objective.box) is not None:
        rhs *= ~box.held(point.x, point.g)
    reduction = MISS_CHANCE / math.sqrt(space.dimension)
    cg = run_cg(problem, point, rhs, reduction)
    if cg is None or cg.stop != Stop.NEGATIVE_CURVATURE:
        return None

    length = space.norm(cg.direction)
    line = Line(problem, point, cg.direction, space.dot(point.g, cg.direction))
    t = radius / length
    for _ in range(TRIALS):
        wanted = min(t * t * cg.curvature / 20, -problem.objective.rounding(point.f))
        try:
            sample = line.sample(t, wanted)
            if sample.point and sample.change < wanted:
                return sample.point
        except EvaluationFailed:
            pass
        t /= -3  # Either side may be the one that goes down.
    return None
