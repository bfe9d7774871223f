"""A quadratic model of the smooth part, with the penalty and the bounds as they are."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from largeopt.linalg.arrays import Indices, Vector, inner
from largeopt.linalg.composite.normal import Normal
from largeopt.linalg.operators import DenseOperator, Operator, SparseOperator
from largeopt.linalg.spaces.box import Box
from largeopt.linalg.spaces.space import Space
from largeopt.linalg.sparse.jacobian import ColumnJacobian
from largeopt.nonsmooth.norms import Norm, Separable
from largeopt.nonsmooth.optimality import Gauge, Iterate, imbalance

FEWEST_NEW, NEW_SHARE = 100, 0.01  # groups that may join a working set, and their share of all


@dataclass(frozen=True)
class Subproblem:
    """g·d + ½d·(H + λD)d + the penalty at x + d, from the `start` x. D holds the `curvatures`."""

    start: Iterate
    hessian: Operator
    damping: float
    norm: Norm
    box: Box | None
    gauge: Gauge
    check_time: Callable[[], None]

    @property
    def curvatures(self) -> Vector:
        return self.gauge.curvatures

    def product(self, step: Vector) -> Vector:
        image = self.hessian.times(step)
        image += self.damping * self.curvatures * step
        return image

    def error(self, at: Iterate) -> float:
        return self.gauge.error(self.norm, self.box, at)

    def smooth_change(self, at: Iterate) -> float:
        """Without the damping."""
        step = at.x - self.start.x
        slopes = self.start.gradient + at.gradient - self.damping * self.curvatures * step
        return inner(slopes, step) / 2

    def working_set(self) -> Indices | None:
        """The groups that are not zero, and at most as many again of those that most want to move.
        None if that would save little."""
        norm, hessian = self.norm, self.hessian
        matrix = hessian.jacobian if isinstance(hessian, Normal) else hessian
        if not (isinstance(norm, Separable) and hasattr(matrix, "matrix")):
            return None
        pulls = norm.image(imbalance(norm, self.box, self.start))
        is_chosen = (norm.image(self.start.x) != 0).any(axis=0)
        waiting = np.flatnonzero((pulls != 0).any(axis=0) & ~is_chosen)
        room = max(int(np.count_nonzero(is_chosen)), FEWEST_NEW, int(NEW_SHARE * is_chosen.size))
        if waiting.size > room:
            gains = np.square(pulls[:, waiting]).sum(axis=0) / self.curvatures[waiting]
            waiting = waiting[np.argpartition(gains, -room)[-room:]]
        is_chosen[waiting] = True
        groups = np.flatnonzero(is_chosen)
        return groups if 0 < 2 * groups.size < is_chosen.size else None

    def entries_of(self, groups: Indices) -> Indices:
        return np.add.outer(self.norm.weights.size * np.arange(self.norm.width), groups).ravel()

    def restricted(self, groups: Indices) -> "Subproblem":
        """The other unknowns stay at zero."""
        assert isinstance(self.norm, Separable)
        chosen, (x, gradient, y), box = self.entries_of(groups), self.start, self.box
        return replace(
            self,
            start=Iterate(x[chosen], gradient[chosen], y[:, groups]),
            hessian=_restricted(self.hessian, chosen),
            norm=self.norm.restricted(groups),
            box=box and Box(Space(chosen.size), box.lower[chosen], box.upper[chosen]),
            gauge=self.gauge.restricted(chosen),
        )


def _restricted(hessian: Operator, chosen: Indices) -> Operator:
    if isinstance(hessian, Normal):
        columns = hessian.jacobian.matrix[:, chosen]
        kind = DenseOperator if isinstance(columns, np.ndarray) else ColumnJacobian
        return Normal(kind(columns), hessian.weights)
    block = hessian.matrix[chosen][:, chosen]
    return DenseOperator(block) if isinstance(block, np.ndarray) else SparseOperator(block)
