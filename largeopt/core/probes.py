"""Extra evaluations that find out why a run has stopped moving."""

import math
from typing import NamedTuple

import numpy as np

from largeopt.core.objective import EvaluationFailed, Point
from largeopt.core.problem import Problem
from largeopt.linalg.arrays import Vector

# The probe goes this much further than the floor, so that a kink, whose jump does not
# grow with the step, cannot pass.
MAGNIFICATION = 1e4
_DIFFERENCE_STEPS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)


def is_at_rounding_floor(problem: Problem, point: Point, unit: float, ulps: int) -> bool:
    """Whether changing x by `ulps` in its last place changes each entry of g by its own size."""
    objective = problem.objective
    scale = np.maximum(np.abs(point.x), unit)
    step = ulps * objective.gradient_precision * MAGNIFICATION
    floor = np.zeros_like(scale)
    # Three probes, because one can miss an entry by chance.
    for seed in range(3):
        shake = problem.space.random(point.serial + seed)
        shake *= scale
        try:
            taken, gradient = objective.gradient_near(point.x, step, shake)
        except EvaluationFailed:
            return False
        gradient -= point.g
        floor += np.abs(gradient, out=gradient) * (step / abs(taken) / MAGNIFICATION)
    floor += floor.max() / ulps - objective.gradient_error(point)
    return bool((np.abs(point.g) <= floor).all())


class SlopeCheck(NamedTuple):
    claimed: float  # by the gradient
    measured: float | None  # by differences, if they clearly disagree
    noise: float  # in f


def check_slope(problem: Problem, point: Point, direction: Vector, unit: float) -> SlopeCheck:
    """Tests the gradient against differences of f along `direction`, at ever shorter steps.

    The true slope lies between the backward and the forward difference, even at a kink.
    """
    space, objective = problem.space, problem.objective
    length = space.largest(direction / np.maximum(np.abs(point.x), unit or 1.0))
    if not 0 < length < math.inf:
        return SlopeCheck(0.0, None, 0.0)
    direction = direction / length
    claimed = space.dot(point.g, direction)
    suspect = math.nan
    roughness = []
    for h in _DIFFERENCE_STEPS:
        try:
            ahead = objective.value(space.moved(point.x, h, direction)).f - point.f
            behind = point.f - objective.value(space.moved(point.x, -h, direction)).f
        except EvaluationFailed:
            continue
        roughness.append(abs(ahead - behind))
        measured = (ahead + behind) / (2 * h)
        doubt = (abs(ahead - behind) + objective.rounding(point.f)) / h
        if abs(measured - claimed) <= doubt + 0.01 * abs(claimed) or (measured == 0 and point.f):
            suspect = math.nan
        elif abs(measured - suspect) <= 0.1 * abs(measured - claimed):
            return SlopeCheck(claimed, measured, 0.0)
        else:
            suspect = measured
    return SlopeCheck(claimed, None, max(roughness[-3:], default=0.0))
