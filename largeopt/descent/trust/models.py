"""Trust-region models whose matrix is factored: the Hessian itself, or a quasi-Newton one."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from largeopt.core.point import Point
from largeopt.core.problem import Problem
from largeopt.descent.newton.factored import hessian_entries, largest_entry
from largeopt.descent.quasi_newton.dense import Update, by_exchange, by_rank_one
from largeopt.descent.trust.more_sorensen import more_sorensen
from largeopt.descent.trust.region import ModelStep
from largeopt.linalg.arrays import Matrix
from largeopt.linalg.direct.definite import densified, require_small
from largeopt.linalg.operators import DenseOperator, SparseOperator
from largeopt.typing import Fields

# A few more factors cost next to nothing if the matrix is small.
SMALL, TOLERANCE_IF_SMALL, TOLERANCE = 50, 1e-6, 0.05
TOO_LARGE = 0.5


def _minimum(
    problem: Problem, matrix: SparseOperator | DenseOperator | None, point: Point, radius: float
) -> ModelStep | None:
    space = problem.space
    if matrix is None or not math.isfinite(largest_entry(matrix)):
        return None
    tolerance = TOLERANCE_IF_SMALL if space.size <= SMALL else TOLERANCE
    with np.errstate(all="ignore"):  # The trust region tests what comes out.
        found = more_sorensen(space, problem.factorer, matrix, point.g, radius, tolerance)
    return found and ModelStep(found.step, matrix.quadratic_form(found.step, space.empty()))


@dataclass(frozen=True)
class ExactModel:
    """A trust region's model that factors the Hessian itself, dense or sparse.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import ExactModel, TrustRegion
    >>> method = TrustRegion(ExactModel())
    >>> lo.minimize(lo.rosen, [-1.2, 1], jac=lo.rosen_der, method=method).success
    True
    """

    trust_name: ClassVar[str] = "trust-exact"
    sees_curvature: ClassVar[bool] = True

    def start(self, problem: Problem, point: Point) -> None:
        return None

    def within(
        self, problem: Problem, memory: None, point: Point, radius: float
    ) -> ModelStep | None:
        return _minimum(problem, hessian_entries(problem, point), point, radius)

    def learn(self, problem: Problem, memory: None, old: Point, new: Point, taken: Any) -> None:
        pass

    def report(self, problem: Problem, memory: None) -> Fields:
        return {}


@dataclass
class DirectMemory:
    B: Matrix | None = None

    saved = {"hessian": "B"}


@dataclass(frozen=True)
class BfgsModel:
    """A trust region's model whose dense matrix learns the Hessian by the BFGS update.

    It starts, after one steepest step, as a multiple of the metric.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import BfgsModel, TrustRegion
    >>> method = TrustRegion(BfgsModel())
    >>> lo.minimize(lo.rosen, [-1.2, 1], jac=lo.rosen_der, method=method).success
    True
    """

    trust_name: ClassVar[str] = "trust-bfgs"
    sees_curvature: ClassVar[bool] = False
    update: ClassVar[Update] = staticmethod(by_exchange)
    is_definite: ClassVar[bool] = True

    def start(self, problem: Problem, point: Point) -> DirectMemory:
        require_small(point.x.size, f'"{self.trust_name}" keeps', 'method="lbfgs"')
        return DirectMemory()

    def within(
        self, problem: Problem, memory: DirectMemory, point: Point, radius: float
    ) -> ModelStep | None:
        return (
            None if memory.B is None else _minimum(problem, DenseOperator(memory.B), point, radius)
        )

    def learn(
        self, problem: Problem, memory: DirectMemory, old: Point, new: Point, taken: Any
    ) -> None:
        s, y, metric = new.x - old.x, new.g - old.g, problem.space.metric
        with np.errstate(all="ignore"):
            if taken is None or (self.is_definite and not s @ y > 0):
                memory.B = None
            if self.is_definite and memory.B is not None:
                # Updates are slow to lower a B that is too large (Al-Baali 1998).
                scale = s @ y / (s @ memory.B @ s)
                memory.B *= scale if 0 < scale < TOO_LARGE else 1.0
            if memory.B is None and s @ y > 0:
                first = np.eye(s.size) if metric is None else densified(metric)
                memory.B = np.ascontiguousarray(
                    np.linalg.norm(y) / np.linalg.norm(first @ s) * first
                )
            if memory.B is not None:
                type(self).update(memory.B, s, y)

    def report(self, problem: Problem, memory: DirectMemory) -> Fields:
        return {"hess": None if memory.B is None else (memory.B + memory.B.T) / 2}


@dataclass(frozen=True)
class Sr1Model(BfgsModel):
    """As `BfgsModel`, with the symmetric rank-one update, which lets the matrix be indefinite.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import Sr1Model, TrustRegion
    >>> method = TrustRegion(Sr1Model())
    >>> lo.minimize(lo.rosen, [-1.2, 1], jac=lo.rosen_der, method=method).success
    True
    """

    trust_name: ClassVar[str] = "trust-sr1"
    update: ClassVar[Update] = staticmethod(by_rank_one)
    is_definite: ClassVar[bool] = False
