"""The size of a Hessian's diagonal, from random products (Bradley and Murray 2011)."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem
from largeopt.core.scales import TINY
from largeopt.descent.stopping.newton import free_entries
from largeopt.linalg.arrays import Mask, Vector
from largeopt.linalg.operators import Operator
from largeopt.linalg.spaces.space import Space

OUTLIERS = 10  # So few large unknowns do not set the scale of the rest.
ALIKE = 1e4  # Rows within this factor of their mean count as equal: two probes can tell no more.
FEW_PROBES, MANY_PROBES, MOST_ROUNDS = 2, 16, 12
WIDEST = 1e20  # range of the first sizes, which a field's decay may take down to underflow

# The Hessian, for vectors whose entries have about these sizes.
Products = Callable[[Vector], Operator]


def estimated_diagonal(
    problem: Problem, point: Point, products: Products, own: Vector | None = None
) -> Vector:
    """`own` is a first guess at the sizes of the unknowns: by default, how far they have come."""
    space, free = problem.space, free_entries(problem, point)
    own = problem.objective.scales.own(point.x) if own is None else own
    typical = space.nth_largest(own, OUTLIERS) or space.largest(
        problem.objective.scales.for_probes(point.x)
    )
    with suppress(EvaluationFailed):
        rows = _row_sizes(space, products, np.full(own.size, typical), free, range(FEW_PROBES))
        mean = space.total(float(rows.sum())) / max(space.total(int(free.sum())), 1)
        if 0 < mean < np.inf and space.all((rows > mean / ALIKE) | ~free):
            return np.broadcast_to(mean / typical, own.shape)

    # Sizes s are sought for which each sᵢ²Hᵢᵢ is the same, from ones that are not too long.
    sizes, energy = np.maximum(own, typical / WIDEST), 0.0
    for count in range(1, MOST_ROUNDS + 1):
        rows = _row_sizes(
            space, products, sizes, free, range(count * FEW_PROBES, (count + 1) * FEW_PROBES)
        )
        energy = energy or space.nth_largest(
            sizes * np.maximum(rows, np.abs(point.projected)), OUTLIERS
        )
        felt = sizes * np.maximum(rows, np.abs(point.projected))
        with np.errstate(all="ignore"):
            factors = np.where(felt > 0, np.sqrt(energy / felt), 1.0)
        sizes = sizes * factors
        if space.all((factors < ALIKE**0.25) & (factors > ALIKE**-0.25)):
            break
    rows = _row_sizes(space, products, sizes, free, range(100, 100 + MANY_PROBES))
    return np.maximum(np.where(rows > 0, rows / sizes, (energy or 1.0) / typical**2), TINY**2)


def _row_sizes(space: Space, products: Products, sizes: Vector, free: Mask, seeds: range) -> Vector:
    """The mean of |H·z| over random z whose entries have about these sizes."""
    hessian, total = products(sizes), np.zeros(space.size)
    for seed in seeds:
        total += np.abs(hessian.times(space.random(seed) * sizes * free))
    return total * free * (2 / len(seeds))
