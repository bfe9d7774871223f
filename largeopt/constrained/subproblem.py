"""The quadratic subproblem of SQP: min g·d + ½d·Hd within the linearised constraints."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from largeopt.constrained.kkt import FIRM, KktSystem
from largeopt.constrained.objective import STEEPEST, Units, constrained
from largeopt.core.limits import pass_on_halt
from largeopt.core.objective import Point
from largeopt.core.problem import Problem
from largeopt.linalg.arrays import INFINITE, Vector
from largeopt.linalg.kkt.saddle import Saddle
from largeopt.linalg.operators import Operator, SparseOperator
from largeopt.lp.frame import Settings
from largeopt.lp.program import Program
from largeopt.lp.solver import solve_program

SLACK = 1e-9  # relative error that a step on a guessed active set may have
LEAST_SHIFT = 1e-6
LARGEST_MULTIPLIER = 1e8  # scaled. Beyond it the linearisation is as good as inconsistent.
LEAST_PRICE, HIGHEST_PRICE = 100.0, 1e6  # of an elastic row, scaled


class Step(NamedTuple):
    d: Vector
    y: Vector
    z: Vector
    sides: Vector  # of x and then c: −1 if held at the lower bound, 1 at the upper, 0 if free
    is_mended: bool  # Whether H was shifted.
    is_elastic: bool = False


class Subproblem:
    def __init__(self, problem: Problem, point: Point, hessian: Operator, units: Units) -> None:
        self.problem, self.point, self.hessian, self.units = problem, point, hessian, units
        objective, self.jacobian, self.n = (
            constrained(problem),
            point.details.jacobian,
            point.x.size,
        )
        here, box, constraints = (
            np.append(point.x, point.details.c),
            objective.bounds,
            objective.constraints,
        )
        self.lower = np.append(box.lower, constraints.lower) - here
        self.upper = np.append(box.upper, constraints.upper) - here
        self.is_fixed, self.sizes = self.lower == self.upper, np.append(np.ones(self.n), units.rows)
        self.worth = max(problem.space.largest(point.g) / units.f / STEEPEST, 1.0)  # as g has grown
        self.is_free = np.isinf(self.lower) & np.isinf(self.upper)

    def solve(self, sides: Vector) -> Step | None:
        """Newton's step on the last active set, or else on that of a convex QP.

        If that is not optimal either, the QP's step is carried on towards it. Making H convex
        shortens the QP's step, often far more than the active set calls for.
        """
        has_inequalities = not (self.is_fixed | self.is_free).all()
        newton, is_optimal = self._on(sides, may_shift=not has_inequalities)
        if is_optimal:
            return newton
        convex = self._convex_step()
        if convex is None or convex.is_elastic:
            return convex
        newton, is_optimal = self._on(convex.sides, may_shift=False)
        return newton if is_optimal else self._carried_on(convex, newton)

    def _carried_on(self, convex: Step, newton: Step) -> Step:
        onward, g = newton.d - convex.d, self.point.g
        here, moves = (np.append(d, self.jacobian.times(d)) for d in (convex.d, onward))
        can_block = (convex.sides == 0) & ~self.is_fixed & (moves != 0)
        room = (np.where(moves > 0, self.upper, self.lower) - here)[can_block] / moves[can_block]
        d = convex.d + float(np.clip(room.min(initial=1.0), 0.0, 1.0)) * onward
        before, after = (g @ v + v @ self.hessian.times(v) / 2 for v in (convex.d, d))
        is_better = after < before and g @ d < g @ convex.d + abs(g @ convex.d) / 2
        return convex._replace(d=d) if is_better else convex

    def corrected(self, step: Step, missed: Vector) -> Vector:
        """A further step that takes the active rows back by what their linear model `missed`."""
        held = (step.sides != 0) | self.is_fixed
        back = self._system(held).solve(0 * step.d, -missed * held[self.n :])[0]
        return np.where(held[: self.n], 0.0, back)

    def _system(self, held: Any) -> KktSystem:
        units, n = self.units, self.n
        delta = FIRM * ~held[n:] * units.rows**2 / units.f
        matrix = Saddle(self.hessian, self.jacobian, FIRM * units.f * held[:n], delta)
        return KktSystem(self.problem, self.point.x, matrix, units)

    def _on(self, sides: Vector, may_shift: bool) -> tuple[Step, bool]:
        """Newton's step with these sides held, and whether it solves the subproblem."""
        n, g, held = self.n, self.point.g, (sides != 0) | self.is_fixed
        targets = np.where(held, np.where(sides > 0, self.upper, self.lower), 0.0)
        system, start, y = self._system(held), targets[:n], self.point.details.y * held[n:]
        top = -(g + self.hessian.times(start) + self.jacobian.transposed_times(y)) * ~held[:n]
        d, dy = system.solve(top, (targets[n:] - self.jacobian.times(start)) * held[n:])
        d, y = start + d * ~held[:n], (y + dy) * held[n:]
        z = (g + self.hessian.times(d) + self.jacobian.transposed_times(y)) * held[:n]
        moves, duals = np.append(d, self.jacobian.times(d)), np.append(-z, y) * self.sizes
        outside = np.abs(moves - np.clip(moves, self.lower, self.upper)) / self.sizes
        slack = (
            np.where(held, 1e-3 * np.abs(targets / self.sizes).max(), 0.0)
            + SLACK * np.abs(d).max()
            + 1e-13
        )
        is_wrong = sides * duals * ~self.is_fixed < -SLACK * self.units.f
        is_wrong |= (outside > slack) | ~(
            np.abs(duals) <= LARGEST_MULTIPLIER * self.worth * self.units.f
        )
        return Step(d, y, z, sides, system.shift > 0), not is_wrong.any() and (
            may_shift or not system.shift
        )

    def _convex_step(self) -> Step | None:
        entries, units, n = self.jacobian.entries(), self.units, self.n
        if entries is None or self.hessian.entries() is None:
            if (self.is_fixed | self.is_free).all():
                return None
            raise ValueError('with inequalities, "sqp" needs matrices. Use method="interior-point"')
        rows, m = sp.diags_array(1 / units.rows) @ entries, units.rows.size
        lower, upper = (
            np.minimum(self.lower / self.sizes, INFINITE / 10),
            np.maximum(self.upper / self.sizes, -INFINITE / 10),
        )
        g, quadratic = self.point.g / units.f, self._convexified() / units.f
        found = self._solved(
            Program(g, rows, lower[n:], upper[n:], lower[:n], upper[:n], Q=quadratic)
        )
        if (
            is_elastic := found is None
            or np.abs(found["row_dual"]).max(initial=0) > LARGEST_MULTIPLIER * self.worth
        ):
            price = max(
                LEAST_PRICE, 2 * np.abs(self.point.details.y * units.rows / units.f).max(initial=0)
            )
            stretch = sp.hstack([rows, sp.eye_array(m), -sp.eye_array(m)])
            costs = np.append(g, np.full(2 * m, min(price, HIGHEST_PRICE) * self.worth))
            ends = (
                np.append(lower[:n], np.zeros(2 * m)),
                np.append(upper[:n], np.full(2 * m, np.inf)),
            )
            quadratic = sp.block_diag([quadratic, sp.csr_array((2 * m, 2 * m))])
            found = self._solved(Program(costs, stretch, lower[n:], upper[n:], *ends, Q=quadratic))
        if found is None:
            return None
        d, duals = found["x"][:n], np.append(found["column_dual"][:n], found["row_dual"])
        moves = np.append(d, rows @ d)
        sides = 1.0 * (-duals > upper - moves) - (duals > moves - lower)
        duals = duals * units.f / self.sizes * ((sides != 0) | self.is_fixed)
        return Step(d, -duals[n:], duals[:n], sides, True, bool(is_elastic))

    def _convexified(self) -> Any:
        """The shift is relative to the size of each entry of x."""
        weights = sp.diags_array(self.units.f / np.maximum(np.abs(self.point.x), 1.0) ** 2)
        metric, shift = SparseOperator(weights.tocsr()), LEAST_SHIFT
        while self.problem.factorer.inverse(self.hessian, shift, metric) is None:
            shift *= 4
        entries: Any = self.hessian.entries()
        return entries / 2 + entries.T / 2 + 2 * shift * weights

    def _solved(self, program: Program) -> dict[str, Any] | None:
        own = self.problem.limits.for_inner_solve(100)
        found = solve_program(program, Settings(aim=1e-9, enough=1e-5, limits=own))
        pass_on_halt(found)
        return found if found["optimality"] < 1e-5 and found["certificate"] is None else None
