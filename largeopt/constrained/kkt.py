"""The KKT layer under both methods: shifts, refinement, and the choice of a way to solve.

Given the entries it factors, and shifts H by τI until the inertia is right (Wächter and Biegler
2006). Given only products it runs MINRES, and shifts until the step itself has positive curvature
(Chiang and Zavala 2016).
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from largeopt.constrained.blocks import default_preconditioner
from largeopt.constrained.units import Units
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import Point
from largeopt.core.problem import Problem
from largeopt.linalg.arrays import Mask, Vector
from largeopt.linalg.direct.definite import densified
from largeopt.linalg.kkt.saddle import Augmented, DenseAugmented, NormalEquations, Saddle
from largeopt.linalg.krylov.minres import Minres
from largeopt.linalg.krylov.solve import Krylov, Stop, System
from largeopt.linalg.operators import (
    DenseOperator,
    LowRank,
    Operator,
    has_entries,
    with_every_entry,
)
from largeopt.linalg.spaces.space import Space
from largeopt.linalg.sparse.matrices import have_one_pattern
from largeopt.typing import SparseMatrix

FIRST_SHIFT, LEAST_SHIFT, LARGEST_SHIFT = 1e-4, 1e-20, 1e40
DEPENDENT = 1e-8  # δ, once the rows of J have proved dependent
STATIC = 1e-11  # stands in for a zero pivot in a factor that does not pivot
ACCURATE, POOR, MOST_REFINEMENTS = 1e-10, 1e-5, 8  # relative residuals
KRYLOV_ACCURACY, MOST_KRYLOV_STEPS = 1e-7, 5000
FIRM = 1e20  # a penalty that holds an entry still
MOST_ESTIMATED, LARGEST_ESTIMATE = 20_000, 1e3  # unknowns, and a scaled multiplier


@dataclass
class Factors:
    """What lasts from one KKT system to the next."""

    precond: Callable[[Vector], Operator] | None = None
    augmented: Augmented = field(default_factory=Augmented)
    normal: NormalEquations | None = None
    may_condense: bool = True
    last_shift: float = 0.0
    description: str = "none"

    saved = {
        "may_condense": "may_condense",
        "last_shift": "last_shift",
        "description": "description",
    }


@dataclass
class KktProblem(Problem):
    linear: Factors = field(default_factory=Factors)

    saved = Problem.saved | {"linear": "linear"}


class KktSystem:
    """See `linalg/kkt/saddle.py`. Making one ends the use of the one before."""

    def __init__(
        self,
        problem: Problem,
        x: Vector,
        matrix: Saddle,
        units: Units,
        accuracy: float = KRYLOV_ACCURACY,
    ) -> None:
        self.accuracy = accuracy  # of a solve by MINRES
        assert isinstance(problem, KktProblem)
        self.problem, self.linear, self.x, self.units = problem, problem.linear, x, units
        self.plain, self.shift, self.dependent = matrix, 0.0, 0.0
        self.is_direct = self.linear.precond is None and has_entries(matrix.jacobian)
        self.is_direct &= has_entries(matrix.hessian) or isinstance(matrix.hessian, LowRank)
        self._scale = np.concatenate([units.f / units.x, units.rows])  # of a right-hand side
        self._inverse: Callable[[Vector], Vector]
        self._factored: Augmented | DenseAugmented | NormalEquations | None
        self._settle()

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        rhs = np.concatenate([top, bottom])
        while True:
            solution = self._refined(rhs) if self.is_direct else self._by_minres(rhs)
            if solution is not None:
                return solution[: top.size], solution[top.size :]
            self._settle()

    def _settle(self) -> None:
        """Finds the shifts, and factors."""
        plain, units = self.plain, self.units
        while True:
            delta = plain.delta + self.dependent * units.compliance
            self.matrix = Saddle(
                plain.hessian, plain.jacobian, plain.sigma + self.shift * units.curvature, delta
            )
            surplus = self._factor() if self.is_direct else self._precondition()
            if surplus == 0:
                self.linear.last_shift = self.shift or self.linear.last_shift
                return
            if (surplus is None or surplus < 0) and not self.dependent and delta.size:
                self.dependent = DEPENDENT
            else:
                self._raise_shift()

    def _raise_shift(self) -> None:
        last = self.linear.last_shift
        first = max(last / 3, LEAST_SHIFT) if last else FIRST_SHIFT
        self.shift = self.shift * (8 if last else 100) or first
        if self.shift > LARGEST_SHIFT:
            message = "The KKT system could not be solved. Check the derivatives, and the scaling."
            raise Halt(Outcome.numerical_error, message)

    def _factor(self) -> int | None:
        matrix, linear, units = self.matrix, self.linear, self.units
        if isinstance(matrix.jacobian, DenseOperator):
            self._factored = dense = DenseAugmented()
            linear.description, self._inverse = dense.description, dense.solve
            blocks = densified(matrix.hessian), matrix.jacobian.matrix
            return dense.factor(matrix, *blocks, units.f**0.5 / self._scale)
        jacobian, hessian = matrix.jacobian.entries(), matrix.hessian
        entries: SparseMatrix = with_every_entry(hessian)
        if isinstance(hessian, LowRank):
            entries = sp.diags_array(hessian.scale, format="csr")
        self._factored = self._condensed(entries, jacobian)
        surplus: int | None = 0
        if self._factored is None:
            self._factored = linear.augmented
            linear.augmented.analyse(entries, jacobian)
            static = 0.0 if linear.augmented.is_pivoted else STATIC
            sigma, delta = (
                matrix.sigma + static * units.curvature,
                matrix.delta + static * units.compliance,
            )
            surplus = linear.augmented.factor(entries, jacobian, sigma, delta)
        linear.description, self._inverse = self._factored.description, self._factored.solve
        if surplus == 0 and isinstance(hessian, LowRank) and hessian.signs.size:
            self._inverse = _with_low_rank(self._inverse, hessian, matrix.m)
        return surplus

    def _condensed(self, hessian: SparseMatrix, jacobian: SparseMatrix) -> NormalEquations | None:
        linear, diagonal = self.linear, hessian.diagonal()
        is_diagonal = np.count_nonzero(hessian.data) == np.count_nonzero(diagonal)
        diagonal = diagonal + self.matrix.sigma
        if not (linear.may_condense and is_diagonal and diagonal.min() > 0):
            return None
        if linear.normal is None or not have_one_pattern(jacobian, linear.normal.pattern):
            linear.normal = NormalEquations(jacobian) if NormalEquations.suits(jacobian) else None
        normal = linear.normal
        return (
            normal if normal and normal.factor(jacobian, 1 / diagonal, self.matrix.delta) else None
        )

    def _refined(self, rhs: Vector) -> Vector | None:
        """None if the solution is poor, and something has been changed to mend that."""
        solution, best = self._inverse(rhs), (np.inf, rhs)
        for _ in range(MOST_REFINEMENTS):
            residual = rhs - self.matrix.times(solution)
            error = self._error(rhs, solution, residual)
            is_slow = not error < best[0] / 2
            best = (error, solution) if error < best[0] else best
            if error <= ACCURATE or is_slow:
                break
            solution = solution + self._inverse(residual)
        if best[0] <= POOR:
            return best[1]
        if isinstance(self._factored, NormalEquations):
            self.linear.may_condense = False
        elif isinstance(self._factored, Augmented) and not self._factored.is_pivoted:
            self.linear.augmented.turn_to_pivoting()
        elif not self.dependent:
            self.dependent = DEPENDENT
        else:
            self._raise_shift()
        return None

    def _error(self, rhs: Vector, solution: Vector, residual: Vector) -> float:
        """In the scaled system, relative to the right-hand side or to the solution's rounding."""
        f, scale = self.units.f, self._scale
        left, wanted, found = (
            np.abs(v).max() for v in (residual / scale, rhs / scale, solution * scale / f)
        )
        return float(left / (wanted + min(found, 1e6 * wanted))) if wanted else 0.0

    def _precondition(self) -> int:
        given, self.linear.description = self.linear.precond, "minres"
        self._precond = given(self.x) if given else default_preconditioner(self.matrix, self.units)
        return 0

    def _by_minres(self, rhs: Vector) -> Vector | None:
        matrix, space, n = self.matrix, Space(rhs.size), self.matrix.n
        scale = 1 / self._scale
        target = self.accuracy * space.residual_norm(rhs * scale)

        def enough(solve: Krylov) -> bool:
            return space.residual_norm(solve.residual * scale) <= target

        most, check_time = (
            min(MOST_KRYLOV_STEPS, 50 + 20 * rhs.size),
            self.problem.limits.check_time,
        )
        solve = Minres(System(space, matrix, rhs, 0.0, most, check_time=check_time, enough=enough))
        try:
            solve.run(self._precond)
        finally:
            self.problem.ncg += solve.steps
        if solve.stop in (Stop.NOT_FINITE, Stop.BAD_PRECONDITIONER):
            message = "A product was not finite, or precond is not positive definite."
            raise Halt(Outcome.numerical_error, message)
        dx, dy = solve.x[:n], solve.x[n:]
        left = space.residual_norm((rhs - matrix.times(solve.x)) * scale)
        # Curvature across the constraints is harmless, and the last term allows for it.
        curvature = dx @ (matrix.hessian.times(dx) + matrix.sigma * dx) + dy @ (matrix.delta * dy)
        is_curved = curvature + abs(dy @ rhs[n:]) >= STATIC * (self.units.curvature * dx) @ dx
        if is_curved and left <= 0.1 * target / self.accuracy:
            return solve.x
        if is_curved and not self.dependent:
            self.dependent = DEPENDENT
        elif is_curved and self.shift:
            return solve.x  # The line search will judge it.
        else:
            self._raise_shift()
        return None


def _with_low_rank(
    inverse: Callable[[Vector], Vector], hessian: LowRank, m: int
) -> Callable[[Vector], Vector]:
    """By the formula of Sherman, Morrison and Woodbury."""
    rows, n = hessian.rows, hessian.shape[0]
    solved = np.array([inverse(np.append(row, np.zeros(m))) for row in rows])
    small = np.linalg.pinv(np.diag(hessian.signs) + rows @ solved[:, :n].T, rcond=1e-18)

    def solve(rhs: Vector) -> Vector:
        plain = inverse(rhs)
        return np.asarray(plain - small @ (rows @ plain[:n]) @ solved)

    return solve


def linear_of(problem: Problem) -> Factors:
    assert isinstance(problem, KktProblem)
    return problem.linear


def first_multipliers(problem: Problem, point: Point, units: Units, is_fixed: Mask) -> Vector:
    """Of the equations, by least squares. They are zero if that is dear, or gives huge ones."""
    n, local = point.x.size, point.details
    is_direct = linear_of(problem).precond is None and has_entries(local.jacobian)
    if not (is_direct and is_fixed[n:].any()) or n > MOST_ESTIMATED:
        return np.zeros(local.c.size)
    metric = LowRank(units.curvature, np.empty((0, n)), np.empty(0))
    delta = np.where(is_fixed[n:], DEPENDENT, FIRM) * units.compliance
    matrix = Saddle(metric, local.jacobian, FIRM * units.curvature * is_fixed[:n], delta)
    y = KktSystem(problem, point.x, matrix, units).solve(-point.g, 0 * local.c)[1] * is_fixed[n:]
    return y if np.abs(y * units.rows).max() <= LARGEST_ESTIMATE * units.f else 0 * y
