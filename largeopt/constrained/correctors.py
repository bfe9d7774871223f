"""Centrality correctors (Gondzio 1996), which lengthen a step by further solves with its matrix."""

from typing import NamedTuple

import numpy as np

from largeopt.constrained.barrier import Direction, NewtonSystem, longest
from largeopt.linalg.arrays import Vector

CENTRAL = 5.0  # They aim the products at within this factor of μ.
LONG_ENOUGH, WORTHWHILE = 0.9, 1.05  # a step, and the gain in the product of its two lengths
FEW, MANY = 2, 6  # correctors. More repay where a factor is dear.
DEAR_FROM = 1000  # rows
# A share of a corrector may go further (Colombo and Gondzio 2008).
WEIGHTS = 1.0, 0.75, 0.5, 0.3, 0.15


class _Step(NamedTuple):
    direction: Direction
    primal: float
    dual: float

    @property
    def reach(self) -> float:
        return self.primal * self.dual


def centred(system: NewtonSystem, products: Vector, mu: float) -> Direction:
    """Each aims further, and mends the products that would be outliers there."""
    is_large = system.kkt.matrix.m >= DEAR_FROM
    step = _measured(system, system.direction(products, mu, system.residual))
    for _ in range(MANY if is_large and system.kkt.is_direct else FEW):
        direction, primal, dual = step
        if min(primal, dual) > LONG_ENOUGH:
            break
        there = (system.d + _further(primal) * direction.d) * (
            system.z + _further(dual) * direction.z
        )
        mending = np.maximum(there.clip(mu / CENTRAL, CENTRAL * mu) - there, -CENTRAL * mu)
        whole = system.direction(direction.products + mending, mu, system.residual)
        found = _best_between(system, direction, whole) if is_large else _measured(system, whole)
        if found.reach < WORTHWHILE * step.reach:
            break
        step = found
    return step.direction


def _further(length: float) -> float:
    return min(1.5 * length + 0.3, 1.0)


def _measured(system: NewtonSystem, direction: Direction) -> _Step:
    primal, dual = longest(system.d, direction.d, 1.0), longest(system.z, direction.z, 1.0)
    return _Step(direction, primal, dual)


def _best_between(system: NewtonSystem, old: Direction, new: Direction) -> _Step:
    def reach(weight: float) -> float:
        primal = longest(system.d, old.d + weight * (new.d - old.d), 1.0)
        return primal * longest(system.z, old.z + weight * (new.z - old.z), 1.0)

    weight = max(WEIGHTS, key=reach)
    return _measured(
        system, Direction(*(a + weight * (b - a) for a, b in zip(old, new, strict=True)))
    )
