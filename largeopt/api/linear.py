"""`cg` and `minres`, the linear solvers."""

import math

import numpy as np
from numpy.typing import ArrayLike

from largeopt.api.intake.options import as_number
from largeopt.api.intake.precond import Precond
from largeopt.core.history import Record, as_table
from largeopt.core.limits import Limits, interruption
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.result import Result
from largeopt.linalg.arrays import Vector, finite_vector, inner
from largeopt.linalg.krylov.cg import ConjugateGradients
from largeopt.linalg.krylov.minres import Minres
from largeopt.linalg.krylov.solve import Krylov, Stop, System
from largeopt.linalg.operators import OpaqueOperator, Operator, as_operator
from largeopt.linalg.precond.automatic import Automatic
from largeopt.linalg.precond.kinds import ASKED_FOR, Preconditioning, described
from largeopt.linalg.precond.recovering import Recovering
from largeopt.linalg.spaces.space import Space
from largeopt.linalg.stopwatch import Stopwatch
from largeopt.typing import OperatorLike, OperatorSource, Unchecked

NULL = 1e-6  # A product this small, relative to its factors, is zero but for rounding.


def cg(
    A: OperatorLike,
    b: ArrayLike,
    x0: ArrayLike | None = None,
    *,
    rtol: float = 1e-8,
    atol: float = 0.0,
    maxiter: int | None = None,
    precond: OperatorSource = "auto",
    near_null: ArrayLike | None = None,
    time_limit: float | None = None,
) -> Result:
    """Solves Ax = b by conjugate gradients, for a symmetric positive definite A.

    It succeeds only if the true residual has ‖b − Ax‖ ≤ max(rtol·‖b‖, atol).

    Parameters
    ----------
    A : matrix or LinearOperator
        It may be singular, if b is in its range.
    b : array_like
        The right side.
    x0 : array_like, optional
        The start, which is zero by default.
    rtol, atol : float, optional
        The relative and the absolute tolerance.
    maxiter : int, optional
        The most steps, by default 10n.
    precond, near_null : optional
        As for `minimize`. The default chooses among Jacobi, multigrid and a factor.
    time_limit : float, optional
        The most seconds.

    Returns
    -------
    Result
        `optimality` is ‖b − Ax‖, and `fun` is ½x·Ax − b·x. If A proves not to be definite, the
        outcome is `unbounded`, and `direction` is a p with p·Ap ≤ 0.

    Examples
    --------
    >>> import largeopt as lo
    >>> print(lo.cg([[2, -1], [-1, 2]], [1, 1]).x.round(6))
    [1. 1.]
    """
    solve = _ByCg(A, b, x0, maxiter, time_limit)
    preconditioning = Precond.of(precond, solve.space.size, near_null).built(substitutes=False)
    return solve.run(preconditioning, rtol, atol)


def minres(
    A: OperatorLike,
    b: ArrayLike,
    x0: ArrayLike | None = None,
    *,
    rtol: float = 1e-8,
    atol: float = 0.0,
    maxiter: int | None = None,
    precond: OperatorSource = "auto",
    time_limit: float | None = None,
) -> Result:
    """Solves Ax = b by MINRES, for a symmetric A that may be indefinite.

    Parameters
    ----------
    A, b, x0, rtol, atol, maxiter, time_limit
        As for `cg`.
    precond : str, operator or None, optional
        A positive definite operator; "jacobi", which inverts the diagonal's absolute value; or
        "auto", which starts with that and turns to multigrid if A is definite.

    Returns
    -------
    Result
        It is as for `cg`, and is judged by the true residual too.

    Examples
    --------
    >>> import largeopt as lo
    >>> print(lo.minres([[1, 2], [2, -1]], [5, 0]).x.round(6))
    [1. 2.]
    """
    solve = _ByMinres(A, b, x0, maxiter, time_limit)
    choice = Precond.of(precond, solve.space.size)
    if choice.name == "auto":
        preconditioning: Preconditioning = Recovering(
            lambda: Automatic(factor=None), substitutes=False
        )
    elif choice.name == "user":
        preconditioning = _AsGiven(as_operator(precond, "precond", solve.matrix.shape))
    elif choice.name == "jacobi" or precond is None:
        preconditioning = choice.built(substitutes=False)
    else:
        raise ValueError(f'precond must be "auto", "jacobi", None or an operator; got {precond!r}')
    return solve.run(preconditioning, rtol, atol)


class _AsGiven:
    """Unlike CG, MINRES does not go on without a preconditioner that has failed."""

    name, reason = "user", ASKED_FOR

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def solve(self, krylov: Krylov, x: Vector) -> None:
        krylov.run(self.operator)


class _LinearSolve:
    """A solver's own residual drifts from the true one, so it is restarted until the two agree."""

    method: str
    kind: type[Krylov]

    def __init__(
        self,
        A: Unchecked,
        b: ArrayLike,
        x0: ArrayLike | None,
        maxiter: int | None,
        time_limit: float | None,
    ) -> None:
        self.matrix = as_operator(A, "A")
        size = self.matrix.shape[0]
        if self.matrix.shape != (size, size) or size == 0:
            raise ValueError(f"A must be square and not empty, got shape {self.matrix.shape}")
        self.rhs = rhs = finite_vector(b, "b", size)
        start = None if x0 is None else finite_vector(x0, "x0", size)
        self.limits = Limits(
            maxiter=10 * size if maxiter is None else as_number(maxiter, "maxiter"),
            time_limit=math.inf if time_limit is None else as_number(time_limit, "time_limit"),
        )
        self.space = Space(size)
        self.steps, self.extras = 0, dict[str, Vector]()
        self.history: list[Record] = []
        self.deflated: Preconditioning | None = None
        self.start = np.zeros(rhs.size) if start is None or not rhs.any() else start
        self._move_to(self.start)

    def _move_to(self, x: Vector) -> None:
        self.x, self.residual = x, self.rhs - self.matrix.times(x) if x.any() else self.rhs
        fun = -(self.space.dot(self.rhs, x) + self.space.dot(self.residual, x)) / 2
        norm, time = self.space.residual_norm(self.residual), self.limits.elapsed()
        self.history.append(Record(self.steps, fun, norm, math.nan, 0, self.steps, time))

    def _is_mended(self, solve: Krylov, start: Vector) -> bool:
        """Whether the solver has broken down in a way that another stage will not."""
        return False

    def _check(self, solve: Krylov) -> None:
        """Ends the run if the solver has broken down."""
        if solve.stop in (Stop.NOT_FINITE, Stop.BAD_PRECONDITIONER):
            raise Halt(
                Outcome.numerical_error,
                "A product with A or the preconditioner overflowed, vanished or was NaN. Or "
                "precond is not positive definite.",
            )

    def _is_worse(self, last: Record, first: Record) -> bool:
        return not last.optimality <= first.optimality

    def run(self, preconditioning: Preconditioning, rtol: float, atol: float) -> Result:
        norm = self.space.residual_norm(self.rhs)
        if not 1e-140 < norm < 1e140 and self.rhs.any():
            raise ValueError("b is too large or too small to square. Scale the system")
        tolerance = max(as_number(rtol, "rtol") * norm, as_number(atol, "atol"))
        try:
            with Stopwatch() as stopwatch:
                while not self.history[-1].optimality <= tolerance:
                    self._restart(preconditioning, tolerance)
            halt = Halt(Outcome.converged, "The true residual is within the tolerance.")
        except Halt as raised:
            halt = raised.with_traceback(None)  # which would hold this frame in a cycle
        except KeyboardInterrupt:
            halt = interruption()
        first = self.history[0]
        if halt.outcome != Outcome.converged and self._is_worse(self.history[-1], first):
            self._move_to(self.start)  # On a singular matrix a solver can go astray.
        last = self.history[-1]
        return Result(
            **halt.fields(),
            **self.extras,
            x=self.x,
            fun=last.fun,
            optimality=last.optimality,
            method=self.method,
            **described(preconditioning),
            nit=self.steps,
            ncg=self.steps,
            time=self.limits.elapsed(),
            history=as_table(self.history),
            timings=stopwatch.seconds(),
        )

    def _restart(self, preconditioning: Preconditioning, tolerance: float) -> None:
        limits, before = self.limits, self.history[-1].optimality
        limits.check_iterations(self.steps)
        target = max(tolerance, 1e-16 * before) * (0.5 if self.steps else 1.0)
        budget = math.ceil(min(limits.maxiter - self.steps, 1e18))
        solve = self.kind(
            System(
                self.space, self.matrix, self.residual, target, budget, check_time=limits.check_time
            )
        )
        start = self.x
        try:
            (self.deflated or preconditioning).solve(solve, start)
        finally:
            self.steps += solve.steps
            self._move_to(start + solve.x)
        if self._is_mended(solve, start):
            return
        self._check(solve)
        is_spent = solve.stop != Stop.UNFINISHED
        if is_spent and self.history[-1].optimality > max(before / 2, tolerance):
            raise Halt(
                Outcome.stalled,
                "The true residual stays above the tolerance. Loosen it, or check that A is "
                "symmetric and not singular.",
            )


class _ByCg(_LinearSolve):
    method, kind = "cg", ConjugateGradients

    def _is_worse(self, last: Record, first: Record) -> bool:
        return not last.fun <= first.fun

    def _is_mended(self, solve: Krylov, start: Vector) -> bool:
        """A null vector that b has no part in does no harm, once it is deflated."""
        if not (isinstance(solve, ConjugateGradients) and solve.stop == Stop.NEGATIVE_CURVATURE):
            return False
        norm, probe = self.space.residual_norm, self.space.random(0)
        unit = solve.direction / norm(solve.direction)
        is_null = norm(self.matrix.times(unit)) <= NULL * norm(self.matrix.times(probe)) / norm(
            probe
        )
        if not (is_null and abs(self.space.dot(self.rhs, unit)) <= NULL * norm(self.rhs)):
            self.extras["direction"] = solve.direction.copy()
            message = "A is not positive definite: p·Ap ≤ 0 for the p in `direction`."
            raise Halt(Outcome.unbounded, message)
        if self.history[-1].optimality > self.history[-2].optimality:
            self._move_to(start)
        self.deflated = _AsGiven(_deflated(solve.preconditioner, unit))
        return True


def _deflated(preconditioner: Operator | None, unit: Vector) -> Operator:
    def product(r: Vector) -> Vector:
        z = r - inner(unit, r) * unit
        z = z if preconditioner is None else preconditioner.times(z)
        return z - inner(unit, z) * unit

    return OpaqueOperator((unit.size, unit.size), "precond", product)


class _ByMinres(_LinearSolve):
    method, kind = "minres", Minres
