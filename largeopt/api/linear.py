"""`cg`, the linear solver."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from largeopt.api.options import as_number
from largeopt.core.history import Record, as_table
from largeopt.core.limits import Limits, interruption
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.result import Result
from largeopt.linalg.arrays import Vector, finite_vector
from largeopt.linalg.automatic import as_preconditioning
from largeopt.linalg.cg import ConjugateGradients, Quadratic, Stop
from largeopt.linalg.operators import Operator, as_operator
from largeopt.linalg.preconditioners import Preconditioning
from largeopt.linalg.space import Space


def cg(
    A: Any,
    b: ArrayLike,
    x0: ArrayLike | None = None,
    *,
    rtol: float = 1e-8,
    atol: float = 0.0,
    maxiter: int | None = None,
    precond: Any = "auto",
    time_limit: float | None = None,
) -> Result:
    """Solves Ax = b, for a symmetric positive definite A, by preconditioned conjugate gradients.

    It succeeds when the true residual has ‖b − Ax‖ ≤ max(rtol·‖b‖, atol). `precond` is as for
    `minimize`, and `maxiter` defaults to 10n. In the result, `optimality` is ‖b − Ax‖ and `fun` is
    ½x·Ax − b·x. If A is found not to be positive definite, the outcome is `unbounded`, and
    `direction` is a p with p·Ap ≤ 0.
    """
    matrix = as_operator(A, "A")
    size = matrix.shape[0]
    if matrix.shape != (size, size) or size == 0:
        raise ValueError(f"A must be square and not empty, got shape {matrix.shape}")
    rhs = finite_vector(b, "b", size)
    start = None if x0 is None else finite_vector(x0, "x0", size)
    limits = Limits(
        maxiter=10 * size if maxiter is None else as_number(maxiter, "maxiter"),
        time_limit=math.inf if time_limit is None else as_number(time_limit, "time_limit"),
    )
    solve = _LinearSolve(matrix, rhs, start, as_preconditioning(precond, size), limits)
    norm = solve.space.residual_norm(rhs)
    if not 1e-140 < norm < 1e140 and rhs.any():
        raise ValueError("b is too large or too small to square. Scale the system")
    return solve.run(max(as_number(rtol, "rtol") * norm, as_number(atol, "atol")))


class _LinearSolve:
    """CG's own residual drifts from the true one, so it is restarted until the two agree."""

    def __init__(
        self,
        matrix: Operator,
        rhs: Vector,
        start: Vector | None,
        preconditioning: Preconditioning,
        limits: Limits,
    ) -> None:
        self.matrix, self.rhs, self.preconditioning = matrix, rhs, preconditioning
        self.limits, self.space = limits, Space(rhs.size)
        self.steps, self.extras = 0, dict[str, Vector]()
        self.history: list[Record] = []
        self.start = np.zeros(rhs.size) if start is None or not rhs.any() else start
        self._move_to(self.start)

    def _move_to(self, x: Vector) -> None:
        self.x, self.residual = x, self.rhs - self.matrix.times(x) if x.any() else self.rhs
        fun = -(self.space.dot(self.rhs, x) + self.space.dot(self.residual, x)) / 2
        norm, time = self.space.residual_norm(self.residual), self.limits.elapsed()
        self.history.append(Record(self.steps, fun, norm, math.nan, 0, self.steps, time))

    def run(self, tolerance: float) -> Result:
        try:
            while not self.history[-1].optimality <= tolerance:
                self._restart(tolerance)
            halt = Halt(Outcome.converged, "The true residual is within the tolerance.")
        except Halt as raised:
            halt = raised
        except KeyboardInterrupt:
            halt = interruption()
        first = self.history[0]
        if halt.outcome != Outcome.converged and not self.history[-1].fun <= first.fun:
            self._move_to(self.start)  # On a singular matrix CG can climb.
        last = self.history[-1]
        return Result(
            **halt.fields(),
            **self.extras,
            x=self.x,
            fun=last.fun,
            optimality=last.optimality,
            method="cg",
            precond=self.preconditioning.name,
            nit=self.steps,
            ncg=self.steps,
            time=self.limits.elapsed(),
            history=as_table(self.history),
        )

    def _restart(self, tolerance: float) -> None:
        limits, before = self.limits, self.history[-1].optimality
        limits.check_iterations(self.steps)
        target = max(tolerance, 1e-16 * before) * (0.5 if self.steps else 1.0)
        budget = math.ceil(min(limits.maxiter - self.steps, 1e18))
        solve = ConjugateGradients(
            Quadratic(
                self.space, self.matrix, self.residual, target, budget, pulse=limits.check_time
            )
        )
        try:
            self.preconditioning.solve(solve, self.x)
        finally:
            self.steps += solve.steps
            self._move_to(self.x + solve.x)

        if solve.stop == Stop.NEGATIVE_CURVATURE:
            self.extras["direction"] = solve.direction.copy()
            message = "A is not positive definite: p·Ap ≤ 0 for the p in `direction`."
            raise Halt(Outcome.unbounded, message)
        if solve.stop in (Stop.NOT_FINITE, Stop.BAD_PRECONDITIONER):
            message = "A product with A or the preconditioner overflowed, vanished or was NaN."
            raise Halt(Outcome.numerical_error, message)
        if solve.stop == Stop.CONVERGED and self.history[-1].optimality > max(
            before / 2, tolerance
        ):
            raise Halt(
                Outcome.stalled,
                "Rounding keeps the true residual above the tolerance. Loosen it, or check that A "
                "is symmetric.",
            )
