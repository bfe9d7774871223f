"""Ways along the central path, the minima of η c·x − Σ log(b − Ax). θ is the number of rows.

The short step and its bounds are those of Renegar, "A Mathematical View of Interior-Point Methods
in Convex Optimization" (2001), section 2.4.
"""

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.lp.barrier.function import Interior, NewtonStep

CENTRED, NEAR_CENTRE = 1 / 4, 1 / 6  # local norms of the Newton step
MOST_CENTRING_STEPS = 300
RUNAWAY = 1e9  # growth of the largest slack


class Stage(NamedTuple):
    """An iterate. `gap` bounds c·x less the optimum, and is infinite until that is proven."""

    point: Interior
    step: NewtonStep
    eta: float = 0.0
    gap: float = math.inf

    def duals(self) -> Vector:
        """y with Aᵀy = −c, which is positive if the step's local norm is below 1."""
        return np.asarray((1 + self.step.strain) / (self.eta * self.point.slack))


class NoCentre(Exception):
    """The function falls for ever."""


Walk = Generator[Stage, None, Interior]


def centring(point: Interior, c: Vector, eta: float, tolerance: float = CENTRED) -> Walk:
    """Newton with a line search. A step of local norm δ ≤ 1 gives duals with gap (θ + δ√θ)/η."""
    theta, limit = point.region.theta, RUNAWAY * point.slack.max()
    for _ in range(MOST_CENTRING_STEPS):
        step = point.newton(eta * c)
        if step.decrement <= tolerance:
            gap = (theta + step.decrement * math.sqrt(theta)) / eta if eta else math.inf
            yield Stage(point, step, eta, gap)
            return point
        yield Stage(point, step, eta)
        point = point.moved(
            step, 1.0 if step.decrement < CENTRED else point.best_length(eta * c, step)
        )
        if point.slack.max() > limit:
            break
    raise NoCentre


def first_eta(point: Interior, c: Vector) -> float:
    """At the centre, this η moves Newton's step by a local norm of 1/12."""
    return 1 / (12 * (point.solve(c).decrement or math.nan))


def long_step(point: Interior, c: Vector, growth: float) -> Iterator[Stage]:
    eta = 12 * first_eta(point, c)
    while True:
        point = yield from centring(point, c, eta)
        eta *= growth


def short_step(start: Interior, c: Vector) -> Iterator[Stage]:
    """Each Newton step has a local norm of at most 1/9 after it, which proves the gap 6θ/5η."""
    theta = start.region.theta
    try:
        point = yield from _back_to_centre(start)
        eta = first_eta(point, c)
    except NoCentre:  # The region is unbounded, but the path may still be there.
        point = Interior(start.region, start.x)
        eta = 12 * first_eta(point, c)
        for stage in centring(point, c, eta, 1 / 9):
            point = stage.point
            yield stage._replace(eta=0.0, gap=math.inf)
    while True:
        step = point.newton(eta * c)
        yield Stage(
            point, step, eta, 6 * theta / (5 * eta) if step.decrement <= 1 / 9 else math.inf
        )
        eta *= 1 + 1 / (8 * math.sqrt(theta))
        point = point.moved(point.newton(eta * c))


def _back_to_centre(start: Interior) -> Walk:
    """With g its gradient, the start minimises the barrier less ν g·x for ν = 1. Let ν fall."""
    point, tilt, limit = start, -start.gradient, RUNAWAY * start.slack.max()
    while (step := point.newton(np.zeros_like(tilt))).decrement > NEAR_CENTRE:
        yield Stage(point, step)
        tilt = tilt * (1 - 1 / (8 * math.sqrt(start.region.theta)))
        point = point.moved(point.newton(tilt))
        if point.slack.max() > limit:
            raise NoCentre
    yield Stage(point, step)
    return point.moved(step)
