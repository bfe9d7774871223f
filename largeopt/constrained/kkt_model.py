"""Newton's model of the optimality conditions with constraints."""

import numpy as np

from largeopt.constrained.kkt.system import FIRM, KktSystem, Shifts
from largeopt.constrained.objective import constrained
from largeopt.constrained.units import Units
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem
from largeopt.core.stopping.model import Correction, Model, ratios
from largeopt.descent.stopping.dense import COUPLING_SHARE
from largeopt.descent.stopping.krylov import REDUCTION
from largeopt.linalg.arrays import EPS, Vector, inner
from largeopt.linalg.kkt.saddle import Saddle
from largeopt.linalg.operators import Operator, row_sizes

# Where the solution is not unique no step is short, but its gain is lost in the rounding of f's
# terms. These are that share, and the one that will do when the method can get no further.
ROUNDING, ROUNDING_WHEN_STUCK = 1e-14, 1e-9


class KktModel(Model):
    """The step that takes each product of a multiplier and its slack to zero. It needs no guess at
    the active set. The method's own residuals have borne the model out before it is asked."""

    def __init__(
        self, problem: Problem, point: Point, hessian: Operator, units: Units, stuck: bool
    ) -> None:
        super().__init__(problem, point)
        objective, (c, jacobian, y, z) = constrained(problem), point.details
        constraints, bounds, x = objective.constraints, objective.bounds, point.x
        self.hessian, self.stuck, self.least_terms = hessian, stuck, min(units.f, 1.0)
        typical = min(units.length(objective.scales.own(x)) or 1.0, 1.0)
        self.set_scales(typical * units.x, COUPLING_SHARE)

        excess = constraints.excess(c)
        slack = np.where(y > 0, constraints.upper - c, c - constraints.lower)
        is_held = (excess != 0) | (constraints.lower == constraints.upper)
        loosest = FIRM * units.compliance
        with np.errstate(all="ignore"):
            compliance = np.where(
                is_held, 0.0, np.where(y == 0, loosest, np.fmin(slack / np.abs(y), loosest))
            )
        self.is_active = compliance < loosest
        firm = FIRM * units.curvature
        room = np.where(z > 0, x - bounds.lower, bounds.upper - x)
        least = 2 * EPS * np.abs(x)  # as in the barrier, so that the next step can use this factor
        stiffness = np.minimum(ratios(np.abs(z), np.maximum(room, least)), firm)
        stiffness = np.where(bounds.lower == bounds.upper, firm, stiffness)
        self.is_free = (stiffness < firm) & ((room > 0) | (z == 0))
        self.gradient = point.g + jacobian.transposed_times(y)
        misses = np.where(is_held, excess, -compliance * y)
        self.residual = np.concatenate([self.gradient * self.is_free, misses])
        if (errors := objective.gradient_error(point)) is not None:
            self.uncertainty = np.append(np.copysign(errors, self.gradient) * self.is_free, 0 * c)
        try:
            matrix = Saddle(hessian, jacobian, stiffness, compliance)
            self.system = KktSystem(problem, x, matrix, units, REDUCTION)
            self._note_shifts()
        except Halt as halt:
            if halt.outcome != Outcome.numerical_error:
                raise
            raise EvaluationFailed("the KKT system cannot be solved") from None

    def correction(self, residual: Vector) -> Correction:
        n = self.point.x.size
        step = self.system.solve(-residual[:n], -residual[n:])[0] * self.is_free
        self._note_shifts()
        return Correction(step, np.abs(step))

    def _note_shifts(self) -> None:
        system = self.system
        system.linear.examined = Shifts(system.x, system.shift, system.dependent)

    def terms(self, sizes: Vector) -> Vector:
        jacobian = self.point.details.jacobian
        slopes = np.abs(self.point.g) * ratios(sizes, self.scales)
        return np.append(row_sizes(self.hessian, sizes) + slopes, row_sizes(jacobian, sizes))

    def change_at(self, x: Vector) -> Vector:
        objective, (c, _, y, _) = constrained(self.problem), self.point.details
        changes = objective.lagrangian_gradient(x, y) - self.gradient
        return np.append(
            changes * self.is_free, (objective.constraints.values(x) - c) * self.is_active
        )

    def after(self, step: Vector) -> Point:
        return self.point

    def holds_along(self, step: Vector, length: float) -> bool:
        return True

    def search(self, correction: Correction) -> Point | None:
        return None if self.stuck else self.point

    def why_negligible(self, correction: Correction) -> str | None:
        point, n = self.point, self.point.x.size
        gain = inner(np.abs(self.gradient), correction.error)
        gain += inner(np.abs(point.details.y), np.abs(self.residual[n:]))
        terms = inner(np.abs(point.g), self.scales) + self.least_terms
        if gain <= (ROUNDING_WHEN_STUCK if self.stuck else ROUNDING) * terms:
            return "The optimality conditions hold, and what is left to gain is lost in rounding."
        return None
