"""A QP's solution on its active set.

Where a bound holds with a multiplier of zero, an interior point has only half the digits of its
duality gap. Either guess about such a bound gives the exact solution.
"""

from contextlib import suppress

import numpy as np

from largeopt.linalg.arrays import Mask, Vector
from largeopt.linalg.factor import Breakdown
from largeopt.linalg.kernels.csr import product
from largeopt.lp.interior.method import InteriorPoint
from largeopt.lp.interior.start import Point

SETTLED = 1e-9  # A slack or a dual that is this small, beside the scales, is as good as zero.
PROXIMAL, FIRM = 1e-9, 1e20  # weights that keep an entry near its value, and that hold it there
MOST_GUESSES, REFINEMENTS = 4, 3


def polished(method: InteriorPoint) -> Point | None:
    """By a primal-dual active set method, on the pattern that has been analysed. None if there is
    nothing to gain, or no guess proves right."""
    point, (primal, dual) = method.point, method.scales
    if method.form.Q is None or (np.minimum(point.s / primal, point.z / dual) <= SETTLED).all():
        return None
    is_active = point.z / dual > point.s / primal
    with suppress(Breakdown):
        for _ in range(MOST_GUESSES):
            point = _on_active_set(method, is_active)
            is_wrong = np.minimum(point.s / primal, point.z / dual) < -SETTLED
            if not is_wrong.any():
                return point
            is_active ^= is_wrong
    return None


def _on_active_set(method: InteriorPoint, is_active: Mask) -> Point:
    form, kkt, x, y = method.form, method.kkt, method.point.x.copy(), method.point.y
    held, is_free = form.column[is_active], np.ones(x.size, bool)
    x[held], is_free[held] = form.bound[is_active], False

    def reduced_costs() -> Vector:
        return form.gradient(x) - product(kkt.columns, y)

    ratio = method.scales.dual / method.scales.primal
    kkt.refactor(np.where(is_free, PROXIMAL, FIRM) * ratio, PROXIMAL / ratio)
    for _ in range(REFINEMENTS):
        residual = np.append(-reduced_costs() * is_free, form.b - product(kkt.rows, x))
        step, _ = kkt.solve(residual, method.tolerances)
        x, y = x + step[: x.size] * is_free, y + step[x.size :]
    slacks = form.sign * (x[form.column] - form.bound)
    return Point(x, y, slacks, form.sign * reduced_costs()[form.column] * is_active)
