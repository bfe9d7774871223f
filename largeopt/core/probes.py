"""Extra evaluations that check a success, or find out why a run has stopped moving."""

import math
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from largeopt.core.noise import ROUNDING, probing_direction
from largeopt.core.objective import Objective
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem
from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.spaces.box import Box

_NEARBY = (1.0, -1.0, 0.61, -0.61, 0.037, -0.037, 0.0011, -0.0011)
_DIFFERENCE_STEPS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
_KINK_STEPS, _SAME_JUMP = (1e-2, *_DIFFERENCE_STEPS), 1.5
_SPOT_STEP = 1e-7
_SPOT_ERROR = 1e-4  # An error below this share of the first gradient is let pass.
# A step tries the gradient if it ends this near to x, and an error would show this many times over.
_NEAR, _MARGIN = 1e-2, 10
_MOST_BORNE_OUT = 30  # unknowns, past which the last steps cannot have tried each
_LIKE_LOG, _CLEAR = (
    0.8,
    1e3,
)  # A pole's rise keeps this share of its pace, and is far over rounding.
_WRONG, _STEADY = 0.01, 0.1  # A slope that errs by the first share, to within the second, is wrong.


def gradient_change(
    objective: Objective, point: Point, step: float, direction: Vector
) -> tuple[float, Vector]:
    """t, and how g changes over t·direction. t is `step` unless f cannot be evaluated there."""
    for factor in _NEARBY:
        with suppress(EvaluationFailed):
            return factor * step, _gradient_change(objective, point, factor * step, direction)
    raise EvaluationFailed("the gradient cannot be evaluated anywhere near x")


def _gradient_change(objective: Objective, point: Point, t: float, direction: Vector) -> Vector:
    """The entries that have no room to go forward go backward, to a second point."""
    space, box, x = objective.space, objective.box, point.x
    ahead = space.moved(x, t, direction)
    if box is None or space.all(fits := box.allows(ahead)):
        return space.moved(objective.gradient_alone(ahead), -1.0, point.g)
    turned = ~fits & box.allows(space.moved(x, -t, direction))
    ends = box.moved(x, t, direction * fits), box.moved(x, -t, direction * turned)
    front, back = (
        point.g if space.all(end == x) else objective.gradient_alone(end) for end in ends
    )
    return front - back


def check_pole(problem: Problem, point: Point) -> None:
    """Ends the run if f falls as fast as log does towards a bound at which it has no value."""
    objective = problem.objective
    if objective.box is None or (insets := objective.box.insets(point.x, point.g)) is None:
        return
    with suppress(EvaluationFailed):
        near, far = (objective.value(objective.moved(point.x, t, insets)).f for t in (1e2, 1e4))
        if near - point.f > max(_LIKE_LOG * abs(far - near), _CLEAR * objective.rounding(point.f)):
            raise Halt(
                Outcome.unbounded,
                "f seems to fall to −∞ towards a bound at which it has no value. x is just "
                "inside it. If that is not the answer wanted, move the bound inward.",
            )


def check_kink(problem: Problem, point: Point, first_gradient_norm: float) -> None:
    """Ends the run if differences of f straddle a kink. To them it looks like noise beside a huge
    curvature, which would make any point on it seem a minimum.

    A second difference shrinks as h² where f is smooth, as h at a kink, and not at all in noise.
    """
    space, objective = problem.space, problem.objective
    doubts = objective.gradient_error(point)
    if doubts is None or space.residual_norm(doubts) <= _SPOT_ERROR * first_gradient_norm:
        return
    direction = probing_direction(space, point.serial) * objective.scales.for_probes(point.x)
    if (box := objective.box) is not None:
        reach = _KINK_STEPS[0] * direction
        direction *= box.allows(point.x + reach) & box.allows(point.x - reach)
    jumps = np.full(len(_KINK_STEPS), np.nan)  # of the slope
    for k, h in enumerate(_KINK_STEPS):
        with suppress(EvaluationFailed):
            if (bend := _slopes(problem, point, h, direction).bend) > ROUNDING * abs(point.f):
                jumps[k] = bend / h
        if k == 0 and space.dot(doubts, np.abs(direction)) <= _SPOT_ERROR * jumps[0]:
            return  # The doubt was large only beside a gradient that started near zero.
    in_a_row = np.lib.stride_tricks.sliding_window_view(jumps, 3)
    if (in_a_row.max(axis=1) <= _SAME_JUMP * in_a_row.min(axis=1)).any():
        raise Halt(
            Outcome.stalled,
            "f has a kink at x, as from abs or max, so differences cannot tell whether x is a "
            "minimum. Put a penalty or a constraint in its place, or round it off.",
        )


def spot_check(problem: Problem, point: Point, first_gradient_norm: float) -> None:
    """One more evaluation before a success, since a wrong gradient can vanish too."""
    space, objective = problem.space, problem.objective
    if not objective.suspect or _is_borne_out(problem, point, _SPOT_ERROR * first_gradient_norm):
        return
    direction = probing_direction(space, point.serial) * objective.scales.for_probes(point.x)
    if (box := objective.box) is not None:
        forward, backward = (box.allows(point.x + t * direction) for t in (_SPOT_STEP, -_SPOT_STEP))
        direction *= np.where(forward, 1.0, -1.0 * backward)
    here = _SPOT_STEP * space.dot(point.g, direction)
    typical = _SPOT_STEP * space.residual_norm(direction) / math.sqrt(space.dimension)
    allowed = objective.rounding(point.f) + _SPOT_ERROR * first_gradient_norm * typical
    try:
        near = objective.value(objective.moved(point.x, _SPOT_STEP, direction))
        if abs(near.f - point.f - here) <= allowed:
            return
        there = _SPOT_STEP * objective.slope_at(near, point, direction)  # It may be curvature.
    except (EvaluationFailed, Halt):
        return
    if abs(near.f - point.f - (here + there) / 2) > allowed + abs(there - here) / 2:
        check_slope(problem, point, direction)


def _is_borne_out(problem: Problem, point: Point, error: float) -> bool:
    """Whether each entry of the gradient has been tried already, near its present value, by a step
    on which such an error in it would have shown against the trapezoid rule."""
    space, objective = problem.space, problem.objective
    if len(problem.trail) < 2 or space.dimension > _MOST_BORNE_OUT or space.ranks.is_shared:
        return False
    xs, fs, gs = (np.array(column) for column in zip(*problem.trail, strict=True))
    steps, near = np.diff(xs, axis=0), _NEAR * objective.scales.for_probes(point.x)
    by_slopes = np.einsum("ij,ij->i", gs[1:] + gs[:-1], steps) / 2
    doubts = np.abs(np.diff(fs) - by_slopes) + [objective.rounding(f) for f in fs[:-1].tolist()]
    would_show = _MARGIN * doubts[:, None] < error * np.abs(steps)
    tried = (would_show & (np.abs(xs[1:] - point.x) <= near)).any(axis=0)
    box = objective.box
    free = slice(None) if box is None else box.lower < box.upper
    return bool(tried[free].all()) and not _move_alike(steps[:, free])


def _move_alike(steps: Matrix) -> bool:
    """Errors in two entries that have always moved in proportion could have cancelled."""
    paths = steps / np.abs(steps).max(axis=0, initial=0.0)
    paths /= np.linalg.norm(paths, axis=0)
    return bool((np.abs(np.triu(paths.T @ paths, 1)) > 1 - 1e-12).any())


def check_slope(problem: Problem, point: Point, direction: Vector) -> None:
    """Ends the run if differences of f along `direction` contradict the gradient.

    The true slope lies between the backward and the forward difference, even at a kink. If the
    gradient is not to blame, the noise that the differences showed is noted in the objective.
    """
    space, objective = problem.space, problem.objective
    length = space.largest(direction / objective.scales.for_probes(point.x))
    if not 0 < length < math.inf:
        return
    direction, slopes = direction / length, []
    if objective.box is not None:
        try:
            point, direction = _with_room(objective, objective.box, point, direction)
        except EvaluationFailed:
            return
    for h in _DIFFERENCE_STEPS:
        with suppress(EvaluationFailed):
            slopes.append(_slopes(problem, point, h, direction))
    # A second difference shrinks as h². What is left over is noise.
    leftovers = [abs(b.bend - a.bend * (b.h / a.h) ** 2) for a, b in pairwise(slopes[-4:])]
    noise = max(leftovers, default=0.0)

    for a, b in pairwise(slopes):
        error = abs(b.measured - b.claimed)
        doubt = max((abs(s.bend) + ROUNDING * abs(point.f) + noise) / s.h for s in (a, b))
        clear = error > doubt + _WRONG * abs(b.claimed) and (b.measured != 0 or point.f == 0)
        # An error that longer steps do not show is the rounding of the short ones.
        clear &= sum(abs(s.measured - s.claimed) < _STEADY * error for s in slopes if s.h > a.h) < 2
        if clear and abs(a.measured - b.measured) <= _STEADY * error and objective.suspect:
            raise Halt(
                Outcome.bad_derivative,
                "The gradient disagrees with the function. Along one direction it gives a slope "
                f"of {b.claimed:.6g}, but differences of f give {b.measured:.6g}. Check "
                f"{objective.suspect}.",
            )
    if leftovers:
        objective.noise.note(4 * noise, point.f)


def _with_room(
    objective: Objective, box: Box, point: Point, direction: Vector
) -> tuple[Point, Vector]:
    """A point nearby, and as much of the direction as fits on both sides of it."""
    reach = _DIFFERENCE_STEPS[0] * np.abs(direction)
    fits = box.upper - box.lower > 2 * reach
    centre = np.where(fits, np.clip(point.x, box.lower + reach, box.upper - reach), point.x)
    near = point if box.space.all(centre == point.x) else objective.evaluate(centre)
    return near, direction * fits


class _Slopes(NamedTuple):
    h: float
    claimed: float  # by the gradient
    measured: float  # by a central difference
    bend: float  # the second difference


def _slopes(problem: Problem, point: Point, h: float, direction: Vector) -> _Slopes:
    space, objective = problem.space, problem.objective
    ahead, behind = (objective.value(objective.moved(point.x, t, direction)) for t in (h, -h))
    claimed = space.dot(point.g, ahead.x - behind.x)  # along the step as it was rounded
    bend = (ahead.f - point.f) - (point.f - behind.f)
    return _Slopes(h, claimed / (2 * h), (ahead.f - behind.f) / (2 * h), bend)
