"""A problem with a penalty. Its points are those of the smooth part, and it holds the rest."""

import math
from dataclasses import dataclass, field

import numpy as np

from largeopt.core.point import Point
from largeopt.core.problem import FEW, Problem
from largeopt.descent.stopping.equilibration import estimated_diagonal
from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.precond.kinds import jacobi
from largeopt.nonsmooth.norms import Norm
from largeopt.nonsmooth.optimality import Gauge, Iterate, gauge_at
from largeopt.typing import Fields

TOLERANCE, TOLERANCE_IF_FEW = 1e-6, 1e-9


@dataclass(kw_only=True)
class PenalisedProblem(Problem):
    """The penalty is the `given` one, times a `factor` that the discrepancy principle may change."""

    given: Norm
    gtol: float | None
    factor: float = 1.0
    multipliers: Matrix | None = None
    curvatures: Vector | None = None  # the sizes of the Hessian's diagonal
    _scaled: tuple[float, Norm] | None = None
    _measured: tuple[Point, Norm, Iterate, Gauge, float] | None = field(default=None, repr=False)

    saved = Problem.saved | {
        "factor": "factor",
        "multipliers": "multipliers",
        "curvatures": "curvatures",
    }

    @property
    def norm(self) -> Norm:
        if self._scaled is None or self._scaled[0] != self.factor:
            self._scaled = self.factor, self.given.scaled(self.factor)
        return self._scaled[1]

    @property
    def tolerance(self) -> float:
        if self.gtol is not None:
            return self.gtol
        is_cheap = self.space.size <= FEW and not self.objective.is_differenced
        return TOLERANCE_IF_FEW if is_cheap else TOLERANCE

    def measured(self, point: Point) -> tuple[Iterate, Gauge, float]:
        """The point with its multipliers, its gauge, and its error."""
        known, norm, box = self._measured, self.norm, self.objective.box
        if known is None or known[0] is not point or known[1] is not norm:
            guess = (
                np.zeros((norm.width, norm.weights.size))
                if self.multipliers is None
                else self.multipliers
            )
            at = Iterate(point.x, point.g, norm.multipliers(point.x, point.g, guess))
            gauge = gauge_at(norm, box, at, self._curvatures_at(point))
            known = self._measured = point, norm, at, gauge, gauge.error(norm, box, at)
        return known[2:]

    def renew(self, multipliers: Matrix | None) -> None:
        self.multipliers, self._measured = multipliers, None

    def _curvatures_at(self, point: Point) -> Vector:
        """From products they are estimated only when they have been dropped."""
        if self.curvatures is None:
            hessian = self.hessian.at(point)
            if hessian.diagonal() is None:
                self.curvatures = np.array(estimated_diagonal(self, point, lambda _: hessian))
            else:
                self.curvatures = 1 / jacobi(hessian).weights
        return self.curvatures

    def described(self, point: Point) -> Fields:
        """The fields of a result that the penalty changes."""
        penalty, box = self.norm.value(point.x), self.objective.box
        fields = {"cost" if point.details else "fun": point.f + penalty, "penalty": penalty}
        if box is not None:
            pull = point.g + self.norm.force(self.measured(point)[0].y)
            fields["bound_multipliers"] = pull - box.projected(point.x, pull)
        return fields if math.isfinite(penalty) else {}
