"""An objective whose points carry the constraints too, and the sizes that make it free of units."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from largeopt.constrained.constraints import Constraints
from largeopt.core.objective import EvaluationFailed, Objective, Point, Revisited, Trial
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.problem import Hessian, Problem
from largeopt.core.saving.snapshot import Unsuited
from largeopt.derivatives.jacobians import DifferencedJacobian
from largeopt.linalg.arrays import Vector
from largeopt.linalg.box import Box
from largeopt.linalg.operators import Operator, row_sizes

STEEPEST = 100.0  # Gradients from 1 up to this are left unscaled.
OUTGROWN = 1e3  # factor by which a row's unit may change before a method starts afresh
FURTHEST = 100.0  # step, relative to x
WRONG = 1e-3  # error in a row of the Jacobian, relative to it


class Local(NamedTuple):
    """The details of a point. At a solution g + Jᵀy = z, so y is positive at an upper bound."""

    c: Vector
    jacobian: Operator
    y: Vector
    z: Vector


def with_multipliers(point: Point, y: Vector, z: Vector) -> Point:
    return point._replace(details=point.details._replace(y=y, z=z))


class Units(NamedTuple):
    """Of f and of each constraint. The methods' constants are for the problem divided by these."""

    f: float
    rows: Vector

    def violation(self, residuals: Vector) -> float:
        return float(np.abs(residuals / self.rows).sum())


class Constrained(Objective):
    """It leaves f to `plain`. The details of a trial are the constraints' values."""

    gradient_is_dear = True
    saved = *Objective.saved, "plain", "constraints"

    def __init__(self, plain: Objective, constraints: Constraints) -> None:
        super().__init__(plain.fun, None, plain.space, plain.limits, plain.box)
        self.plain, self.constraints, self.visited = plain, constraints, plain.visited
        self.is_differenced, self.suspect = plain.is_differenced, plain.suspect
        infinite = np.full(plain.space.size, np.inf)
        self.bounds = plain.box or Box(plain.space, -infinite, infinite)

    @contextmanager
    def _counting(self) -> Iterator[None]:
        try:
            yield
        except EvaluationFailed as failure:
            self.failures += not isinstance(failure, Revisited)
            raise
        finally:
            self.nfev, self.njev = self.plain.nfev, self.plain.njev

    def value(self, x: Vector) -> Trial:
        with self._counting():
            return self.plain.value(x)._replace(details=self.constraints.values(x))

    def differentiate(self, trial: Trial) -> Point:
        with self._counting():
            point, c = self.plain.differentiate(trial._replace(details=None)), trial.details
            jacobian = self.constraints.jacobian(trial.x, c)
        return point._replace(projected=point.g, details=Local(c, jacobian, 0 * c, 0 * point.x))

    def lagrangian_gradient(self, x: Vector, y: Vector) -> Vector:
        """Without f, if the gradient can be had alone."""
        with self._counting():
            jacobian = self.constraints.jacobian(x, self.constraints.values(x))
            return self.plain.gradient_alone(x) + jacobian.transposed_times(y)

    def gradient_error(self, point: Point) -> float:
        return self.plain.gradient_error(point)

    def sharpen(self, point: Point) -> Point | None:
        with self._counting():
            sharper, c = self.plain.sharpen(point), point.details.c
        if not (self.constraints.sharpen() or sharper):
            return None
        try:
            new = self.differentiate(Trial(point.x, point.f, (sharper or point).g, c))
        except EvaluationFailed:
            return None
        return with_multipliers(new, point.details.y, point.details.z)

    def saved_details(self, point: Point) -> Any:
        return {key: getattr(point.details, key) for key in "cyz"}

    def restored_details(self, point: Point) -> Any:
        """The constraints are evaluated anew, which also shows whether they are the same."""
        c, saved = self.constraints.values(point.x), point.details
        jacobian = self.constraints.jacobian(point.x, c)
        allowed = 1e-8 * (np.abs(c) + row_sizes(jacobian, self.entry_sizes(point.x)))
        if c.size != saved["c"].size or (np.abs(c - saved["c"]) > allowed).any():
            raise Unsuited
        return Local(c, jacobian, saved["y"], saved["z"])

    def renewed(self, point: Point, trial: Trial) -> Point:
        return with_multipliers(self.differentiate(trial), point.details.y, point.details.z)

    def units(self, point: Point, hessian: Hessian) -> Units:
        """A gradient may be small at the start by chance, so f's curvature counts too, and a
        row's distance from its bound."""
        space, size = self.space, self.space.largest(point.g)
        if size < 1 and hessian.is_given:
            with suppress(EvaluationFailed):
                bend = space.largest(hessian.at(point).times(space.random(0)))
                size = max(size, bend) if bend < np.inf else size
        return Units(_unit(np.array(size)).item(), self._row_units(point))

    def _row_units(self, point: Point) -> Vector:
        local, reach = point.details, max(self.space.largest(point.x), 1.0)
        rows = row_sizes(local.jacobian, np.ones(self.space.size))
        lower, upper = self.constraints.lower, self.constraints.upper
        gap = np.minimum(np.abs(local.c - lower), np.abs(upper - local.c))
        return _unit(np.maximum(rows, np.minimum(gap / reach, 1.0)))

    def has_outgrown(self, point: Point, units: Units) -> bool:
        """A row that has become flat does not count, since it may be degenerate at the solution."""
        if self.constraints.are_linear:
            return False
        growth = np.maximum(self._row_units(point), 1.0) / np.maximum(units.rows, 1.0)
        return bool((np.maximum(growth, 1 / growth) > OUTGROWN).any())

    def trusted_share(self, x: Vector, step: Vector) -> float:
        """Where a curved row is nearly flat, its tangent meets the bound absurdly far away."""
        if self.constraints.are_linear:
            return 1.0
        furthest = FURTHEST * max(self.space.largest(x), 1.0)
        return furthest / max(self.space.largest(step), furthest)

    def check_jacobian(self, point: Point) -> None:
        """Ends the run if differences of two lengths agree with each other and not with J."""
        local, constraints = point.details, self.constraints
        if all(isinstance(p.jac, DifferencedJacobian) or p.is_linear for p in constraints.parts):
            return
        direction = self.space.random(point.serial) * self.entry_sizes(point.x)
        direction *= np.where(self.bounds.allows(point.x + 1e-6 * direction), 1, -1)
        errors = []
        for t in (1e-6, 1e-7):
            x = self.bounds.moved(point.x, t, direction)
            try:
                errors.append(
                    (constraints.values(x) - local.c - local.jacobian.times(x - point.x)) / t
                )
            except EvaluationFailed:
                return
        allowed = WRONG * row_sizes(local.jacobian, direction) + 1e-7 * np.abs(local.c)
        wrong = np.abs(errors[1]) > np.maximum(allowed, 20 * np.abs(errors[0] - errors[1]))
        for row in np.flatnonzero(wrong)[:1]:
            message = f"The Jacobian of {constraints.name_of(int(row))} disagrees with its values."
            raise Halt(Outcome.bad_derivative, f"{message} Look for a wrong sign, factor or term.")

    def report(self, point: Point) -> dict[str, Any]:
        fields = {"x": point.x.copy(), "fun": point.f, "jac": point.g.copy()}
        if point.details is None:
            unknown = dict.fromkeys(("violation", "constr_violation"), np.nan)
            return (
                fields
                | unknown
                | {"constr": [], "multipliers": [], "v": [], "bound_multipliers": point.g}
            )
        (c, _, y, z), split = point.details, self.constraints.split
        violation = float(np.abs(self.constraints.excess(c)).max(initial=0.0))
        return fields | {
            "constr": split(c.copy()),
            "violation": violation,
            "constr_violation": violation,
            "grad": fields["jac"],
            "lagrangian_grad": point.g + point.details.jacobian.transposed_times(y) - z,
            "multipliers": split(0.0 - y),
            "bound_multipliers": z.copy(),
            "v": split(y.copy()) + ([-z] if self.box else []),
        }


def _unit(sizes: Vector) -> Vector:
    return np.where(sizes > 0, sizes / np.clip(sizes, 1.0, STEEPEST), 1.0)


def start_afresh(method: Any, problem: Problem, state: Any, point: Point) -> None:
    vars(state).update(vars(method.start(problem, point)), escapes=state.escapes)


def constrained(problem: Problem) -> Constrained:
    assert isinstance(problem.objective, Constrained)
    return problem.objective
