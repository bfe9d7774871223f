"""A problem with a penalty. Its points are those of the smooth part, and it holds the rest."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from largeopt.core.point import Point
from largeopt.core.problem import FEW, Problem
from largeopt.descent.stopping.equilibration import estimated_diagonal
from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.precond.kinds import jacobi
from largeopt.nonsmooth.norms import Norm
from largeopt.nonsmooth.optimality import Gauge, Iterate, gauge_at, imbalance
from largeopt.nonsmooth.subproblem import Subproblem
from largeopt.typing import Fields

TOLERANCE, TOLERANCE_IF_FEW = 1e-6, 1e-9


class Measured(NamedTuple):
    point: Point
    norm: Norm
    at: Iterate  # the point, with its multipliers
    gauge: Gauge
    penalty: float
    error: float


@dataclass(kw_only=True)
class PenalisedProblem(Problem):
    """The penalty is the `given` one, times a `factor` that the search for a weight changes."""

    given: Norm
    gtol: float | None
    factor: float = 1.0
    multipliers: Matrix | None = None
    curvatures: Vector | None = None  # the sizes of the Hessian's diagonal
    _scaled: tuple[float, Norm] | None = None
    _measured: Measured | None = None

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

    def error(self, point: Point) -> float:
        return self.measured(point).error

    def measured(self, point: Point) -> Measured:
        known, norm, guess = self._measured, self.norm, self.multipliers
        if known is None or known.point is not point or known.norm is not norm:
            shape = norm.width, norm.weights.size
            guess = guess if guess is not None and guess.shape == shape else np.zeros(shape)
            at = Iterate(point.x, point.g, norm.multipliers(point.x, point.g, guess))
            penalty = norm.value(point.x)
            gauge = gauge_at(norm, at, self._curvatures_at(point), penalty)
            error = gauge.error(norm, self.objective.box, at)
            known = self._measured = Measured(point, norm, at, gauge, penalty, error)
        return known

    def renew(self, multipliers: Matrix) -> None:
        self.multipliers, self._measured = multipliers, None

    def model(self, point: Point, damping: float) -> Subproblem:
        (_, norm, at, gauge, *_), box = self.measured(point), self.objective.box
        hessian = self.hessian.at(point)
        return Subproblem(at, hessian, damping, norm, box, gauge, self.limits.check_time)

    def _curvatures_at(self, point: Point) -> Vector:
        """They are kept until the method drops them."""
        if self.curvatures is None:
            self._size_differences(point)
            hessian = self.hessian.at(point)
            if (diagonal := hessian.diagonal()) is None:
                sizes = self.objective.scales.for_probes(point.x)
                self.curvatures = np.array(
                    estimated_diagonal(self, point, lambda _: hessian, sizes)
                )
            else:
                self.curvatures = (
                    diagonal if diagonal.min() > 1e-300 else 1 / jacobi(hessian).weights
                )
        return self.curvatures

    def _size_differences(self, point: Point) -> None:
        """A start at zero says nothing of its units, but the way to where f would vanish does."""
        scales, largest = self.objective.scales, self.space.largest(point.x)
        if self.hessian.is_given or self.objective.is_differenced or scales.given is not None:
            return
        if scales.typical is not None and largest:
            scales.typical = np.minimum(scales.typical, largest)
        elif not largest and point.f and point.g.any():
            scales.typical = np.full(point.x.size, abs(point.f) / np.abs(point.g).sum())

    def described(self, point: Point) -> Fields:
        """The fields of a result that the penalty changes."""
        (_, norm, at, _, penalty, _), box = self.measured(point), self.objective.box
        fields: Fields = {"cost" if point.details else "fun": point.f + penalty, "penalty": penalty}
        if box is not None:
            fields["bound_multipliers"] = imbalance(norm, None, at) - imbalance(norm, box, at)
        return fields
