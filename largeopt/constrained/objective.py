"""An objective whose points carry the constraints too."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from largeopt.constrained.constraints import Constraints
from largeopt.constrained.units import FEW, Units, unit_of, units_of_x
from largeopt.constrained.warm_start import WarmStart
from largeopt.core.objective import Objective
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import EvaluationFailed, Point, Revisited, Trial
from largeopt.core.problem import Hessian, Problem
from largeopt.core.saving.snapshot import Unsuited
from largeopt.derivatives.differences import DifferencedJacobian
from largeopt.linalg.arrays import EPS, Vector
from largeopt.linalg.operators import Operator, SparseOperator, has_entries, row_sizes, summed
from largeopt.linalg.recovery.substitute import Substitute
from largeopt.linalg.spaces.box import Box
from largeopt.linalg.spaces.metric import MetricSpace
from largeopt.typing import Fields

OUTGROWN = 1e3  # factor by which a row's unit may change before a method starts afresh
FURTHEST = 100.0  # step, relative to x
WRONG = 1e-3  # error in a row of the Jacobian, relative to it
CLEAR = 100.0  # times its error, for a differenced entry to say anything of the units


class Local(NamedTuple):
    """The details of a point. At a solution g + Jᵀy = z, so y is positive at an upper bound."""

    c: Vector
    jacobian: Operator
    y: Vector
    z: Vector


def with_multipliers(point: Point, y: Vector, z: Vector) -> Point:
    return point._replace(details=point.details._replace(y=y, z=z))


class Constrained(Objective):
    """It leaves f to `plain`. The details of a trial are the constraints' values."""

    gradient_is_dear = True
    is_elastic = False  # Whether it is the relaxation of another.
    saved = {
        "plain": "plain",
        "constraints": "constraints",
        "precision": "precision",
        "x_units": "_x_units",
    }

    def __init__(self, plain: Objective, constraints: Constraints) -> None:
        super().__init__(plain.fun, None, plain.space, plain.calls.limits, plain.box)
        self.plain, self.constraints = plain, constraints
        constraints.check_time = plain.calls.limits.check_time
        self.hessians, self.is_hessian_optional = Substitute(is_symmetric=True), False
        self.calls, self.noise, self.scales = plain.calls, plain.noise, plain.scales
        self.is_differenced, self.suspect = plain.is_differenced, plain.suspect
        infinite = np.full(plain.space.size, np.inf)
        self.bounds = plain.box or Box(plain.space, -infinite, infinite)
        self._x_units = self.scales.given
        self.users_start = np.zeros(0)  # A push off the bounds says nothing of sizes.
        self.last_restored: Vector | None = None
        self.metric: MetricSpace | None = None
        self.warm_start: tuple[Vector, WarmStart] | None = None  # with the x that it is for
        self._last_units: tuple[Point, Units] | None = None

    @contextmanager
    def _counting_failures(self) -> Iterator[None]:
        try:
            yield
        except EvaluationFailed as failure:
            self.calls.failures += not isinstance(failure, Revisited)
            raise

    def value(self, x: Vector) -> Trial:
        trial = self.plain.value(x)
        with self._counting_failures():
            return trial._replace(details=self.constraints.values(x))

    def differentiate(self, trial: Trial) -> Point:
        point, c = self.plain.differentiate(trial._replace(details=None)), trial.details
        with self._counting_failures():
            jacobian = self.constraints.jacobian(trial.x, c)
        y, z = None, None
        if warm := self.warm_start_at(point):
            y, z = warm.y(self.constraints), warm.bound_multipliers
        local = Local(c, jacobian, 0 * c if y is None else y, 0 * point.x if z is None else z)
        return point._replace(projected=point.g, details=local)

    def warm_start_at(self, point: Point) -> WarmStart | None:
        is_start = self.warm_start and np.array_equal(point.x, self.warm_start[0])
        return self.warm_start[1] if self.warm_start and is_start else None

    def lagrangian_gradient(self, x: Vector, y: Vector) -> Vector:
        """Without f, if the gradient can be had alone."""
        jacobian = self.constraints.jacobian(x, self.constraints.values(x))
        return self.plain.gradient_alone(x) + jacobian.transposed_times(y)

    def lagrangian_hessian(self, hessian: Operator, x: Vector, y: Vector) -> Operator:
        """From that of f."""
        own = self.constraints.entries(hessian, self.hessians)
        return summed([own, *self.constraints.hessians(x, y)])

    def gradient_error(self, point: Point) -> Vector | None:
        return self.plain.gradient_error(point)

    def sharpen(self, point: Point) -> Point | None:
        sharper, c = self.plain.sharpen(point), point.details.c
        if not (self.constraints.sharpen(point.x) or sharper):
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
        allowed = 1e-8 * (np.abs(c) + row_sizes(jacobian, self.scales.for_probes(point.x)))
        if c.size != saved["c"].size or (np.abs(c - saved["c"]) > allowed).any():
            raise Unsuited
        return Local(c, jacobian, saved["y"], saved["z"])

    def renewed(self, point: Point, trial: Trial) -> Point:
        return with_multipliers(self.differentiate(trial), point.details.y, point.details.z)

    def units(self, point: Point, hessian: Hessian) -> Units:
        """A gradient may be small at the start by chance, so f's curvature counts too, and a
        row's distance from its bound."""
        if self._last_units is None or self._last_units[0] is not point:
            self._last_units = point, self._units(point, hessian)
        return self._last_units[1]

    def _units(self, point: Point, hessian: Hessian) -> Units:
        space, x_units = self.space, self._units_of_x(point)
        size = float(np.abs(point.g * x_units).max())
        if size < 1 and hessian.is_given:
            with suppress(EvaluationFailed):
                bend = space.largest(x_units * hessian.at(point).times(x_units * space.random(0)))
                size = max(size, bend) if bend < np.inf else size
        return Units(unit_of(np.array(size)).item(), self._row_units(point, x_units), x_units)

    def _units_of_x(self, point: Point) -> Vector:
        if self._x_units is None:
            c, errors = point.details.c, self.gradient_error(point)
            g = point.g if errors is None else point.g * (np.abs(point.g) > CLEAR * errors)
            distances = self._gaps(c), self.constraints.excess(c)
            x = self.users_start if point.x.size > FEW and self.users_start.size else point.x
            self._x_units = units_of_x(x, g, self._clear(point), self.bounds, *distances)
            self.scales.typical = self._x_units if (self._x_units != 1).any() else None
        return self._x_units

    def _clear(self, point: Point) -> Operator:
        """The Jacobian, without the entries that differences cannot tell from zero."""
        local: Local = point.details
        c, jacobian = local.c, local.jacobian
        sources = [p.jac for p in self.constraints.parts if isinstance(p.jac, DifferencedJacobian)]
        if not (sources and has_entries(jacobian)):
            return jacobian
        steps = np.min([source.steps(point.x, "3-point") for source in sources], axis=0)
        rounding = CLEAR * EPS * (np.abs(c) + row_sizes(jacobian, np.abs(point.x) + steps))
        i, j, entries = sp.find(jacobian.matrix)
        entries = entries * (np.abs(entries) * steps[j] > rounding[i])
        return SparseOperator(sp.csr_array((entries, (i, j)), jacobian.shape))

    def _gaps(self, c: Vector) -> Vector:
        return np.minimum(np.abs(c - self.constraints.lower), np.abs(self.constraints.upper - c))

    def _row_units(self, point: Point, x_units: Vector) -> Vector:
        (c, jacobian, _, _), reach = point.details, np.abs(point.x / x_units).max(initial=1.0)
        rows = row_sizes(jacobian, x_units)
        return unit_of(np.maximum(rows, np.minimum(self._gaps(c) / reach, 1.0)))

    def has_outgrown(self, point: Point, units: Units) -> bool:
        """A row that has become flat does not count, since it may be degenerate at the solution."""
        if self.constraints.are_linear:
            return False
        growth = np.maximum(self._row_units(point, units.x), 1.0) / np.maximum(units.rows, 1.0)
        return bool((np.maximum(growth, 1 / growth) > OUTGROWN).any())

    def trusted_share(self, x: Vector, step: Vector, units: Units) -> float:
        """Where a curved row is nearly flat, its tangent meets the bound absurdly far away."""
        if self.constraints.are_linear:
            return 1.0
        furthest = FURTHEST * max(units.length(x), 1.0)
        return furthest / max(units.length(step), furthest)

    def check_jacobian(self, point: Point) -> None:
        """Ends the run if differences of two lengths agree with each other and not with J."""
        local, constraints = point.details, self.constraints
        if all(isinstance(p.jac, DifferencedJacobian) or p.is_linear for p in constraints.parts):
            return
        direction = self.space.random(point.serial) * self.scales.for_probes(point.x)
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

    def report(self, point: Point) -> Fields:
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


def constrained(problem: Problem) -> Constrained:
    assert isinstance(problem.objective, Constrained)
    return problem.objective
