"""The convex QP of an SQP step, by an active set if it is dense and else by an interior point."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from largeopt.core.limits import Limits, pass_on_halt
from largeopt.linalg.arrays import AnyMatrix, Vector
from largeopt.linalg.direct.active_set import solve_qp

AIM, ENOUGH, MOST_ITERATIONS = 1e-9, 1e-5, 100  # for the interior point
ROUNDING = 1e-14
STRICTNESS = 1e-6  # curvature of an elastic variable, relative to its price

Answer = tuple[Vector, Vector]  # d, and the duals of its bounds and then of the rows


class ScaledQp(NamedTuple):
    """min g·d + ½d·Hd. `lower` and `upper` bound d and then rows·d."""

    g: Vector
    hessian: AnyMatrix
    rows: AnyMatrix
    lower: Vector
    upper: Vector

    def solved(self, limits: Limits) -> Answer | None:
        g, hessian, rows, lower, upper = self
        n = g.size
        if isinstance(rows, np.ndarray):
            return solve_qp(hessian, g, np.concatenate([np.eye(n), rows]), lower, upper)
        # These are a fifth of the package, which most calls of `minimize` have no use for.
        from largeopt.lp.frame import Settings
        from largeopt.lp.program import Program
        from largeopt.lp.solver import solve_program

        program = Program(g, rows, lower[n:], upper[n:], lower[:n], upper[:n], Q=hessian)
        settings = Settings(AIM, ENOUGH, limits=limits.for_inner_solve(MOST_ITERATIONS))
        pass_on_halt(found := solve_program(program, settings))
        if found["optimality"] < ENOUGH and found["certificate"] is None:
            return found["x"], np.append(found["column_dual"], found["row_dual"])
        return None

    def is_solved_by(self, d: Vector, duals: Vector) -> bool:
        """The active set method starts far away if H is nearly singular, and so loses digits."""
        n, moves = d.size, np.concatenate([d, self.rows @ d])
        misses = np.where(duals > 0, self.lower, self.upper)[duals != 0] - moves[duals != 0]
        residual = self.g + self.hessian @ d - duals[:n] - duals[n:] @ self.rows
        is_met = np.abs(misses).max(initial=0.0) <= AIM * np.abs(d).max() + ROUNDING
        return bool(is_met and np.abs(residual).max() <= AIM * np.abs(self.g).max())

    def solved_elastically(self, price: float, limits: Limits) -> Answer | None:
        """Each row may be missed, to either side, at this price."""
        m, n = self.rows.shape
        if isinstance(self.rows, np.ndarray):
            hessian = scipy.linalg.block_diag(self.hessian, STRICTNESS * price * np.eye(2 * m))
            rows = np.hstack([self.rows, np.eye(m), -np.eye(m)])
        else:
            hessian = sp.block_diag([self.hessian, sp.csr_array((2 * m, 2 * m))])
            rows = sp.hstack([self.rows, sp.eye_array(m), -sp.eye_array(m)])
        sides = (
            np.insert(self.lower, n, np.zeros(2 * m)),
            np.insert(self.upper, n, [np.inf] * 2 * m),
        )
        costs = np.append(self.g, np.full(2 * m, price))
        found = ScaledQp(costs, hessian, rows, *sides).solved(limits)
        return found and (found[0][:n], np.delete(found[1], slice(n, n + 2 * m)))
