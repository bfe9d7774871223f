"""The KKT layer under both methods: the shifts, and the way to solve.

With a factor it shifts H by τI until the inertia is right (Wächter and Biegler 2006). With MINRES
it shifts until the step itself has positive curvature (Chiang and Zavala 2016).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from largeopt.constrained.kkt.blocks import block_preconditioner
from largeopt.constrained.kkt.choice import Choice
from largeopt.constrained.kkt.direct import STATIC, Direct
from largeopt.constrained.units import Units
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import Point
from largeopt.core.problem import Problem
from largeopt.linalg.arrays import Mask, Vector, inner
from largeopt.linalg.kkt.saddle import Saddle
from largeopt.linalg.krylov.minres import Minres
from largeopt.linalg.krylov.solve import Krylov, Stop, System
from largeopt.linalg.multigrid.cycle import Unsuitable
from largeopt.linalg.multigrid.smoother import Indefinite
from largeopt.linalg.operators import LowRank, Operator, has_entries
from largeopt.linalg.spaces.space import Space
from largeopt.typing import Fields

FIRST_SHIFT, LEAST_SHIFT, LARGEST_SHIFT = 1e-4, 1e-20, 1e40
DEPENDENT = 1e-8  # δ, once the rows of J have proved dependent
KRYLOV_ACCURACY, MOST_KRYLOV_STEPS = 1e-7, 5000
MOST_RENEWED = 400  # rows. Past them a set-up is worth borrowing.
FORCING, ROUGHEST = 3e-4, 1e-4  # accuracy of a solve: for each root of the outer error; at worst
FIRM = 1e20  # a penalty that holds an entry still
MOST_ESTIMATED, LARGEST_ESTIMATE = 20_000, 1e3  # unknowns, and a scaled multiplier


class Shifts(NamedTuple):
    """Those that the matrix at x needed."""

    x: Vector
    shift: float
    dependent: float


@dataclass
class Solvers:
    """What lasts from one KKT system to the next."""

    precond: Callable[[Vector], Operator] | None = None  # the user's
    choice: Choice = field(default_factory=Choice)
    direct: Direct = field(default_factory=Direct)
    last_shift: float = 0.0
    description: str = "none"
    solves: int = 0  # by MINRES
    # Of the stop rule's system, while the factor or the preconditioner is still that one's.
    examined: Shifts | None = None
    preconditioner: Operator | None = None

    saved = {
        "may_condense": "may_condense",
        "last_shift": "last_shift",
        "description": "description",
    }

    def report(self) -> Fields:
        return {"factorization": self.description, "nsolves": self.solves}

    @property
    def may_condense(self) -> bool:
        return self.direct.may_condense

    @may_condense.setter
    def may_condense(self, saved: bool) -> None:
        self.direct.may_condense = saved


@dataclass
class KktProblem(Problem):
    linear: Solvers = field(default_factory=Solvers)

    saved = Problem.saved | {"linear": "linear"}


class KktSystem:
    """See `linalg/kkt/saddle.py`. Making one ends the use of the one before.

    `accuracy` is that of a solve by MINRES. If it `is_like_examined`, the set-up that the stop rule
    has just made at this x is tried first.
    """

    def __init__(
        self,
        problem: Problem,
        x: Vector,
        matrix: Saddle,
        units: Units,
        accuracy: float = KRYLOV_ACCURACY,
        is_like_examined: bool = False,
    ) -> None:
        self.problem, self.linear, self.x, self.units = problem, linear_of(problem), x, units
        self.plain, self.accuracy, self.shift, self.dependent = matrix, accuracy, 0.0, 0.0
        examined = self.linear.examined
        self._is_borrowed = is_like_examined and examined is not None and examined.x is x
        if examined and self._is_borrowed and matrix.m > MOST_RENEWED:
            _, self.shift, self.dependent = examined
            self.matrix = self._shifted()
        else:
            self._settle()

    @property
    def is_direct(self) -> bool:
        jacobian, hessian = self.plain.jacobian, self.plain.hessian
        is_known = has_entries(jacobian) and (has_entries(hessian) or isinstance(hessian, LowRank))
        return is_known and self.linear.precond is None and not self.linear.choice.is_iterative

    def follow(self, error: float) -> None:
        """Far from the solution a rough step will do (Dembo, Eisenstat and Steihaug 1982)."""
        if self.linear.choice.is_iterative:
            self.accuracy = min(max(FORCING * math.sqrt(error), KRYLOV_ACCURACY), ROUGHEST)

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        rhs = np.concatenate([top, bottom])
        while True:
            solution = self._by_factor(rhs) if self.is_direct else self._by_minres(rhs)
            if solution is not None:
                return solution[: top.size], solution[top.size :]
            self._settle()

    def turn_more_stable(self) -> bool:
        """For the systems after this one. Returns whether there was a more stable factor."""
        self.linear.examined = None
        return self.is_direct and self.linear.direct.turn_more_stable()

    def _shifted(self) -> Saddle:
        plain, units = self.plain, self.units
        sigma = plain.sigma + self.shift * units.curvature
        delta = plain.delta + self.dependent * units.compliance
        return Saddle(plain.hessian, plain.jacobian, sigma, delta)

    def _settle(self) -> None:
        """Finds the shifts, and factors."""
        linear, self._is_borrowed = self.linear, False
        linear.examined = linear.preconditioner = None
        if not linear.choice.is_made and linear.precond is None:
            linear.choice.make(self.plain, self.units)
        while True:
            self.matrix, surplus = self._shifted(), None
            if not self.is_direct and self._precondition():
                surplus = 0
            else:
                surplus = linear.direct.factor(self.matrix, self.units)
                linear.description = linear.direct.form.description
            if surplus == 0:
                linear.last_shift = self.shift or linear.last_shift
                return
            if (surplus is None or surplus < 0) and not self.dependent and self.matrix.m:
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

    def _by_factor(self, rhs: Vector) -> Vector | None:
        """None if the solution is poor, and something has been changed to mend that."""
        solution = self.linear.direct.solve(self.matrix, self.units, rhs)
        if solution is None and not (self._is_borrowed or self.linear.direct.turn_more_stable()):
            if self.dependent:
                self._raise_shift()
            self.dependent = DEPENDENT
        return solution

    def _precondition(self) -> bool:
        """Returns whether MINRES is still to solve."""
        linear, choice = self.linear, self.linear.choice
        linear.description = "minres"
        if linear.precond:
            linear.preconditioner = linear.precond(self.x)
            return True
        try:
            state = choice.state if choice.is_iterative else None
            linear.preconditioner = block_preconditioner(self.matrix, self.units, state)
            linear.description += " with multigrid" if state else ""
        except (Indefinite, Unsuitable):
            if not (choice.turn_to_factor() and self.is_direct):
                linear.preconditioner = block_preconditioner(self.matrix, self.units, None)
        return not self.is_direct

    def _by_minres(self, rhs: Vector) -> Vector | None:
        matrix, space, choice = self.matrix, Space(rhs.size), self.linear.choice
        scale = 1 / self.units.of_residuals
        first = space.residual_norm(rhs * scale)

        def enough(solve: Krylov) -> bool:
            """Ours is close to the matrix, so its norm is that of the error."""
            if isinstance(solve, Minres) and choice.is_iterative:
                return solve.natural_share <= self.accuracy
            return space.residual_norm(solve.residual * scale) <= self.accuracy * first

        most = min(MOST_KRYLOV_STEPS, 50 + 20 * rhs.size)
        if choice.is_iterative and choice.break_even < math.inf:
            most = min(most, math.ceil(choice.break_even))
        check_time = self.problem.limits.check_time
        solve = Minres(System(space, matrix, rhs, 0.0, most, check_time=check_time, enough=enough))
        try:
            solve.run(self.linear.preconditioner)
        finally:
            self.problem.ncg += solve.steps
            self.linear.solves += 1
        is_broken = solve.stop in (Stop.NOT_FINITE, Stop.BAD_PRECONDITIONER)
        if choice.is_iterative and (is_broken or solve.steps >= most) and choice.turn_to_factor():
            return None
        if is_broken:
            message = "A product was not finite, or precond is not positive definite."
            raise Halt(Outcome.numerical_error, message)
        is_solved = solve.natural_share <= 0.1 and choice.is_iterative
        is_solved = (
            is_solved or space.residual_norm((rhs - matrix.times(solve.x)) * scale) <= 0.1 * first
        )
        if not self._is_curved(solve.x):
            self._raise_shift()
        elif is_solved or (self.dependent and self.shift):  # The line search will judge it.
            return solve.x
        elif self.dependent:
            self._raise_shift()
        else:
            self.dependent = DEPENDENT
        return None

    def _is_curved(self, solution: Vector) -> bool:
        """Curvature across the constraints is harmless, and the last term allows for it."""
        matrix, (dx, dy) = self.matrix, np.split(solution, [self.matrix.n])
        curvature = inner(dx, matrix.hessian.times(dx) + matrix.sigma * dx)
        stretch = matrix.delta * dy
        curvature += inner(dy, stretch) + abs(inner(dy, matrix.jacobian.times(dx) - stretch))
        return curvature >= STATIC * inner(self.units.curvature * dx, dx)


def linear_of(problem: Problem) -> Solvers:
    assert isinstance(problem, KktProblem)
    return problem.linear


def first_multipliers(
    problem: Problem, point: Point, units: Units, is_fixed: Mask, at_any_size: bool = False
) -> Vector:
    """Of the equations, by least squares. They are zero if that is dear, or gives huge ones."""
    n, local = point.x.size, point.details
    is_direct = linear_of(problem).precond is None and has_entries(local.jacobian)
    if not (is_direct and is_fixed[n:].any()) or (n > MOST_ESTIMATED and not at_any_size):
        return np.zeros(local.c.size)
    metric = LowRank(units.curvature, np.empty((0, n)), np.empty(0))
    delta = np.where(is_fixed[n:], DEPENDENT, FIRM) * units.compliance
    matrix = Saddle(metric, local.jacobian, FIRM * units.curvature * is_fixed[:n], delta)
    y = KktSystem(problem, point.x, matrix, units).solve(-point.g, 0 * local.c)[1] * is_fixed[n:]
    return y if np.abs(y * units.rows).max() <= LARGEST_ESTIMATE * units.f else 0 * y
