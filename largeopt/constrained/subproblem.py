"""The quadratic subproblem of SQP: min g·d + ½d·Hd within the linearised constraints."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from largeopt.constrained.convex_qp import ScaledQp
from largeopt.constrained.kkt.system import FIRM, KktSystem
from largeopt.constrained.objective import constrained
from largeopt.constrained.units import STEEPEST, Units
from largeopt.core.point import Point
from largeopt.core.problem import Problem, Stall
from largeopt.linalg.arrays import INFINITE, AnyMatrix, Mask, Vector
from largeopt.linalg.composite.held import shifted
from largeopt.linalg.direct.definite import densified
from largeopt.linalg.kkt.saddle import Saddle
from largeopt.linalg.operators import DenseOperator, Operator, has_entries

SLACK = 1e-9  # relative error that a step on a guessed active set may have
MOST_GUESSES, MOST_SETBACKS = 8, 1  # at the active set, and those that change it no less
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
            np.concatenate([point.x, point.details.c]),
            objective.bounds,
            objective.constraints,
        )
        self.lower = np.concatenate([box.lower, constraints.lower]) - here
        self.upper = np.concatenate([box.upper, constraints.upper]) - here
        self.is_fixed, self.sizes = self.lower == self.upper, np.concatenate([units.x, units.rows])
        self.worth = max(units.steepness(point.g) / units.f / STEEPEST, 1.0)  # as g has grown
        self.is_free = np.isinf(self.lower) & np.isinf(self.upper)

    def solve(self, sides: Vector) -> Step | None:
        """Newton's step on the last active set, or else on that of a convex QP.

        If that is not optimal either, the QP's step is carried on towards it. Making H convex
        shortens the QP's step, often far more than the active set calls for.
        """
        if isinstance(self.jacobian, DenseOperator) and (step := self._unmodified()):
            return step
        if constrained(self.problem).warm_start:
            with suppress(Stall):
                return self.by_active_sets(sides)
        has_inequalities = not (self.is_fixed | self.is_free).all()
        newton, is_optimal = self._on(sides, may_shift=not has_inequalities)
        if is_optimal:
            return newton
        convex = self._convex_step()
        if convex is None or convex.is_elastic:
            return convex
        newton, is_optimal = self._on(convex.sides, may_shift=False)
        return newton if is_optimal else self._carried_on(convex, newton)

    def by_active_sets(self, sides: Vector) -> Step:
        """The primal-dual active set method (Hintermüller, Ito and Kunisch 2002). From a good guess
        it needs a few factors, where a QP needs many. Raises `Stall` if it does not settle."""
        fewest, tries = sides.size + 1, 0
        for _ in range(MOST_GUESSES):
            step, is_optimal = self._on(sides, may_shift=False)
            if is_optimal:
                return step
            moves = np.concatenate([step.d, self.jacobian.times(step.d)])
            is_kept = sides * np.concatenate([-step.z, step.y]) > 0
            crossed = 1.0 * (moves > self.upper) - (moves < self.lower)
            guess = np.where(sides == 0, crossed, sides * is_kept) * ~self.is_fixed
            changes = int(np.count_nonzero((guess != sides) & ~self.is_fixed))
            sides, fewest, tries = guess, min(changes, fewest), tries + (changes >= fewest)
            if step.is_mended or not changes or tries > MOST_SETBACKS:
                break
        raise Stall(self.point.g)

    def _carried_on(self, convex: Step, newton: Step) -> Step:
        onward, g = newton.d - convex.d, self.point.g
        here, moves = (np.concatenate([d, self.jacobian.times(d)]) for d in (convex.d, onward))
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

    def _system(self, held: Mask) -> KktSystem:
        units, n = self.units, self.n
        delta = FIRM * ~held[n:] * units.compliance
        matrix = Saddle(self.hessian, self.jacobian, FIRM * units.curvature * held[:n], delta)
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
        moves, duals = (
            np.concatenate([d, self.jacobian.times(d)]),
            np.concatenate([-z, y]) * self.sizes,
        )
        outside = np.abs(moves - np.clip(moves, self.lower, self.upper)) / self.sizes
        slack = (
            np.where(held, 1e-3 * np.abs(targets / self.sizes).max(), 0.0)
            + SLACK * self.units.length(d)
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
        if not (has_entries(self.jacobian) and has_entries(self.hessian)):
            if (self.is_fixed | self.is_free).all():
                return None
            raise ValueError('with inequalities, "sqp" needs matrices. Use method="interior-point"')
        units, n, largest = self.units, self.n, LARGEST_MULTIPLIER * self.worth
        qp = self._scaled_qp(self._convexified())
        found = qp.solved(self.problem.limits)
        if is_elastic := found is None or np.abs(found[1][n:]).max(initial=0) > largest:
            price = 2 * np.abs(self.point.details.y * units.rows / units.f).max(initial=0)
            price = min(max(price, LEAST_PRICE), HIGHEST_PRICE) * self.worth
            found = qp.solved_elastically(price, self.problem.limits)
        if found is None:
            return None
        return self._unscaled(qp, *found)._replace(is_mended=True, is_elastic=bool(is_elastic))

    def _unmodified(self) -> Step | None:
        """The QP's own solution, if H is definite and rounding has not spoilt it."""
        if not has_entries(self.hessian):
            return None
        qp = self._scaled_qp(densified(self.hessian))
        if (found := qp.solved(self.problem.limits)) is None or not qp.is_solved_by(*found):
            return None
        is_sane = np.abs(found[1]).max() <= LARGEST_MULTIPLIER * self.worth
        return self._unscaled(qp, *found) if is_sane else None

    def _scaled_qp(self, hessian: AnyMatrix) -> ScaledQp:
        units = self.units
        return ScaledQp(
            self.point.g * units.x / units.f,
            _scaled(hessian, units.x / units.f, units.x),
            _scaled(self.jacobian.matrix, 1 / units.rows, units.x),
            np.minimum(self.lower / self.sizes, INFINITE / 10),
            np.maximum(self.upper / self.sizes, -INFINITE / 10),
        )

    def _unscaled(self, qp: ScaledQp, d: Vector, duals: Vector) -> Step:
        moves, n = np.concatenate([d, qp.rows @ d]), self.n
        sides = 1.0 * (-duals > qp.upper - moves) - (duals > moves - qp.lower)
        duals = duals * self.units.f / self.sizes * ((sides != 0) | self.is_fixed)
        return Step(d * self.units.x, -duals[n:], duals[:n], sides, is_mended=False)

    def _convexified(self) -> AnyMatrix:
        """The shift is relative to the size of each entry of x."""
        weights = self.units.f / np.maximum(np.abs(self.point.x), self.units.x) ** 2
        shift, hessian = LEAST_SHIFT, self.hessian
        if isinstance(self.jacobian, DenseOperator):
            hessian = DenseOperator(densified(hessian))
        while self.problem.factorer.inverse(shifted(hessian, shift * weights), 0.0, None) is None:
            shift *= 4
        convex = shifted(hessian, 2 * shift * weights)
        assert has_entries(convex)
        return convex.matrix / 2 + convex.matrix.T / 2


def _scaled(matrix: AnyMatrix, rows: Vector, columns: Vector) -> AnyMatrix:
    if isinstance(matrix, np.ndarray):
        return rows[:, None] * matrix * columns
    return sp.diags_array(rows) @ matrix @ sp.diags_array(columns)
