"""The trust-region subproblem, solved nearly exactly (Moré and Sorensen 1983)."""

import math
from typing import NamedTuple

from largeopt.linalg.arrays import Vector
from largeopt.linalg.direct.definite import Factorer
from largeopt.linalg.operators import Operator
from largeopt.linalg.spaces.space import Space

MOST_FACTORS = 100
INVERSE_ITERATIONS = 3


class TrustStep(NamedTuple):
    step: Vector
    multiplier: float


def more_sorensen(
    space: Space, factorer: Factorer, hessian: Operator, g: Vector, radius: float, tolerance: float
) -> TrustStep | None:
    """Minimises g·p + ½p·Hp over ‖p‖ ≤ Δ, to a relative `tolerance`. None if no factor is found.

    The solution has (H + λM)p = −g with H + λM semidefinite, λ ≥ 0 and λ(Δ − ‖p‖) = 0. Newton's
    method on 1/‖p(λ)‖ = 1/Δ finds λ. In the hard case there is no root, and p is made up to the
    boundary along the least eigenvector z, which comes from inverse iteration.
    """
    low, high, lam, best = 0.0, math.inf, 0.0, None
    z = space.random(0)
    for _ in range(MOST_FACTORS):
        inverse, guess = factorer.inverse(hessian, lam, space.metric), math.nan
        p = None if inverse is None else inverse.times(-g)
        if inverse is None or p is None or not math.isfinite(length := space.norm(p)):
            low = lam
        else:
            best, energy = TrustStep(p * (radius / max(length, radius)), lam), -space.dot(g, p)
            if abs(length - radius) <= tolerance * radius:
                return best
            if length > radius:
                low = lam
            elif lam * radius * radius <= tolerance * energy:
                return best
            else:
                z, least = _least_eigenpair(space, inverse, z)
                tau = _to_boundary(space, p, z, radius)
                if tau * tau * least <= tolerance * (energy + lam * radius * radius):
                    return TrustStep(space.moved(p, tau, z), lam)
                low, high = max(low, lam - least), lam
            pull = space.lowered(p) / (length or 1.0)
            guess = lam + (length - radius) / radius / (
                space.dot(pull, inverse.times(pull)) or math.nan
            )
        lam = guess if low < guess < high else _safeguarded(space, hessian, g, radius, low, high)
    return best


def _safeguarded(
    space: Space, hessian: Operator, g: Vector, radius: float, low: float, high: float
) -> float:
    if high < math.inf:
        return max(math.sqrt(low) * math.sqrt(high), low + 0.01 * (high - low))
    if low > 0:
        return 10 * low
    v = space.random(1)
    typical = (
        space.residual_norm(hessian.times(v)) + space.residual_norm(g) * space.norm(v) / radius
    )
    return typical / space.residual_norm(space.lowered(v))


def _least_eigenpair(space: Space, inverse: Operator, z: Vector) -> tuple[Vector, float]:
    """z of length 1, and z·(H + λM)z."""
    for _ in range(INVERSE_ITERATIONS):
        pull = space.lowered(z)
        z = inverse.times(pull)
        length = space.norm(z)
        z /= length
    return z, space.dot(pull, z) / length


def _to_boundary(space: Space, p: Vector, z: Vector, radius: float) -> float:
    """The smaller τ with ‖p + τz‖ = Δ."""
    pp, pz, _ = space.gram(p, z)
    room = radius * radius - pp
    return room / (pz + math.copysign(math.sqrt(pz * pz + room), pz))
