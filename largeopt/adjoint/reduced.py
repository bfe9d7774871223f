"""A problem with a steady state equation F(u, m) = 0, as an objective in m alone."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from largeopt.adjoint.state_solvers import StateSolver
from largeopt.core.point import EvaluationFailed
from largeopt.core.settings import require_one_of
from largeopt.gaussian.posterior import Posterior, laplace
from largeopt.gaussian.roots import INVERTIBLE, as_root, inverse_of, precision
from largeopt.linalg.arrays import EPS, Vector, as_vector, finite_vector, inner
from largeopt.linalg.operators import Operator, as_operator, row_sizes
from largeopt.linalg.sparse.matrices import as_csr
from largeopt.typing import OperatorLike, Unchecked

MOST_NEWTON_STEPS, SHORTEST = 50, 1e-4
SOLVED, NEARLY_SOLVED = 1e-14, 1e-11  # residuals, relative to the terms of the equation


class _Solved(NamedTuple):
    m: Vector
    u: Vector
    by_state: Any
    by_parameters: Operator
    cost: float
    gradient: Vector
    adjoint: Vector  # λ, with Fᵤᵀλ = −Jᵤ


class ReducedProblem:
    """Turns a steady equation F(u, m) = 0 and a cost J(u, m) into an objective in m alone.

    Here u is the state and m are the parameters. Each evaluation solves for u by Newton's method,
    and then solves one adjoint system for the gradient.

    Parameters
    ----------
    equation : callable
        `equation(u, m)` returns F.
    by_state, by_parameters : callable
        Functions of u and m that return ∂F/∂u as a matrix, and ∂F/∂m as a matrix or an operator.
    cost : callable
        `cost(u, m)` returns J, ∂J/∂u and ∂J/∂m.
    u0 : array_like
        The first guess of the state. Later solves start from the last state.
    solver : {"factor", "amg"}, optional
        How ∂F/∂u is solved with. The factor is Cholesky's if it is symmetric and definite, and
        otherwise LU. Multigrid is for a definite one that is too large to factor.
    prior : operator, matrix or array_like, optional
        A `matern_prior`, or a square root L of a covariance that has an inverse. It adds ½‖L⁻¹(m −
        prior_mean)‖² to the cost, and gives the problem a `posterior`.
    prior_mean : array_like, optional
        The mean of that prior.

    Attributes
    ----------
    setups : int
        How many factors or multigrid hierarchies have been made.

    Examples
    --------
    Which m makes the solution of u³ = m come out as 2?

    >>> import largeopt as lo
    >>> import numpy as np
    >>> problem = lo.ReducedProblem(
    ...     lambda u, m: u**3 - m,
    ...     lambda u, m: np.diag(3 * u**2),
    ...     lambda u, m: -np.eye(1),
    ...     lambda u, m: ((u[0] - 2) ** 2 / 2, u - 2, 0 * m),
    ...     u0=[1.0],
    ... )
    >>> print(lo.minimize(problem.fun_and_grad, [1.0], jac=True, hessp=problem.hessp).x.round(4))
    [8.]
    """

    def __init__(
        self,
        equation: Callable[[Vector, Vector], Unchecked],
        by_state: Callable[[Vector, Vector], Unchecked],
        by_parameters: Callable[[Vector, Vector], Unchecked],
        cost: Callable[[Vector, Vector], Unchecked],
        u0: ArrayLike,
        *,
        solver: Literal["factor", "amg"] = "factor",
        prior: OperatorLike | None = None,
        prior_mean: ArrayLike = 0.0,
    ) -> None:
        require_one_of("solver", solver, ("factor", "amg"))
        self._equation = equation
        self._by_state = by_state
        self._by_parameters = by_parameters
        self._cost = cost
        self._guess, self._solver = finite_vector(u0, "u0"), StateSolver(solver == "amg")
        self._last: _Solved | None = None
        self._given_prior, self._prior_mean = prior, finite_vector(prior_mean, "prior_mean")
        self._prior: tuple[Operator, Operator] | None = None

    @property
    def setups(self) -> int:
        """How many factors or hierarchies have been made."""
        return self._solver.setups

    def state(self, m: ArrayLike) -> Vector:
        """Solves the equation.

        Parameters
        ----------
        m : array_like
            The parameters.

        Returns
        -------
        ndarray
            The state u.
        """
        return self._at(m).u.copy()

    def fun_and_grad(self, m: ArrayLike) -> tuple[float, Vector]:
        """Gives the objective, for `minimize` with `jac=True`.

        If there is no state it raises `EvaluationFailed`, which makes the solver step back.

        Parameters
        ----------
        m : array_like
            The parameters.

        Returns
        -------
        tuple
            The cost, and its gradient by m.
        """
        solved = self._at(m)
        if (prior := self._prior_for(solved.m)) is None:
            return solved.cost, solved.gradient.copy()
        white = prior[1].times(solved.m - self._prior_mean)
        return solved.cost + inner(white, white) / 2, solved.gradient + prior[1].transposed_times(
            white
        )

    def hessp(self, m: ArrayLike, p: ArrayLike) -> Vector:
        """Multiplies by the Hessian, in two solves with the state's own factor or hierarchy.

        Second derivatives come from differences of your first ones.

        Parameters
        ----------
        m, p : array_like
            The parameters, and the vector to multiply.

        Returns
        -------
        ndarray
            The product.
        """
        return self._with_prior(self._at(m), p, full=True)

    def gauss_newton_hessp(self, m: ArrayLike, p: ArrayLike) -> Vector:
        """Multiplies by the Hessian without the curvature of F, which is semidefinite if J is
        convex.

        Parameters
        ----------
        m, p : array_like
            The parameters, and the vector to multiply.

        Returns
        -------
        ndarray
            The product.
        """
        return self._with_prior(self._at(m), p, full=False)

    def posterior(self, m: ArrayLike) -> Posterior:
        """Gives the uncertainty of the parameters, if the problem has a prior.

        Parameters
        ----------
        m : array_like
            The minimum.

        Returns
        -------
        Posterior
            The Laplace approximation there.
        """
        solved = self._at(m)
        if (prior := self._prior_for(solved.m)) is None:
            raise TypeError("a posterior needs a prior. Give it to ReducedProblem, and not in cost")
        return laplace(solved.m, prior[0], partial(self._product, solved, full=False))

    def _prior_for(self, m: Vector) -> tuple[Operator, Operator] | None:
        """L and its inverse."""
        if self._prior is None and self._given_prior is not None:
            root = as_root(self._given_prior, "prior", m.size)
            if self._prior_mean.size != 1:
                as_vector(self._prior_mean, "prior_mean", m.size)
            if (whitening := inverse_of(root)) is None:
                raise ValueError(f"prior must have an inverse: {INVERTIBLE}")
            self._prior = root, whitening
        return self._prior

    def _with_prior(self, at: _Solved, direction: ArrayLike, full: bool) -> Vector:
        p, prior = as_vector(direction, "p", at.m.size), self._prior_for(at.m)
        product = self._product(at, p, full)
        return product if prior is None else product + precision(prior[1]).times(p)

    def _product(self, at: _Solved, p: Vector, full: bool) -> Vector:
        self._solver.prepare(at.by_state)
        du = -self._solver.solve(at.by_parameters.times(p))
        moves = (np.abs(du).max(), np.abs(at.u).max()), (np.abs(p).max(), np.abs(at.m).max())
        if not p.any():
            return 0 * p
        # Second derivatives come from central differences of first ones, which takes no solve.
        # A tiny u or m may be in small units, or only near zero: then the difference is lost.
        for floor in (1e-100, 1e-8, 1e-4, 1.0):
            h = EPS ** (1 / 3) / max(
                move / (max(size, floor) if size else 1.0) for move, size in moves
            )
            ahead, behind = (
                self._partials(at.u + t * du, at.m + t * p, at.adjoint if full else None)
                for t in (h, -h)
            )
            if np.abs(ahead - behind).max() > 1e-8 * np.abs(ahead).max():
                break
        by_u, by_m = np.split((ahead - behind) / (2 * h), [du.size])
        return np.asarray(
            by_m - at.by_parameters.transposed_times(self._solver.solve(by_u, transposed=True))
        )

    def _partials(self, u: Vector, m: Vector, adjoint: Vector | None) -> Vector:
        """Of J + λ·F, by u and then by m."""
        _, by_u, by_m = self._cost_at(u, m)
        if adjoint is not None:
            by_u = by_u + self._state_jacobian(u, m).T @ adjoint
            by_m = by_m + self._parameter_jacobian(u, m).transposed_times(adjoint)
        return np.append(by_u, by_m)

    def _at(self, parameters: ArrayLike) -> _Solved:
        m = finite_vector(parameters, "m")
        if self._last is None or not np.array_equal(self._last.m, m):
            u, by_state = self._newton(m)
            self._solver.prepare(by_state)
            (cost, by_u, by_m), by_parameters = self._cost_at(u, m), self._parameter_jacobian(u, m)
            adjoint = -self._solver.solve(by_u, transposed=True)
            gradient = by_m + by_parameters.transposed_times(adjoint)
            self._guess = u
            self._last = _Solved(m, u, self._solver.matrix, by_parameters, cost, gradient, adjoint)
        return self._last

    def _newton(self, m: Vector) -> tuple[Vector, Any]:
        """The state and its Jacobian. One step at least lets u follow a tiny change of m."""
        u, residual = self._guess, self._residual(self._guess, m)
        for steps in range(MOST_NEWTON_STEPS):
            jacobian = self._state_jacobian(u, m)
            # Each row is judged by its own coefficients, and by the largest of the state.
            rows = row_sizes(as_operator(jacobian, "by_state"), np.ones(u.size)) + 1e-300
            size, terms = np.abs(residual / rows).max(), np.abs(u).max()
            if size <= SOLVED * terms * (steps > 0):
                return u, jacobian
            self._solver.prepare(jacobian)
            if found := self._damped(u, m, self._solver.solve(residual), residual / rows, rows):
                u, residual = found
            elif size <= NEARLY_SOLVED * terms:
                return u, jacobian
            else:
                break
        raise EvaluationFailed("Newton's method found no state that solves the equation")

    def _damped(
        self, u: Vector, m: Vector, step: Vector, scaled: Vector, rows: Vector
    ) -> tuple[Vector, Vector] | None:
        t, size = 1.0, np.abs(scaled).max()
        while t >= SHORTEST:
            with suppress(EvaluationFailed):
                new = self._residual(u - t * step, m)
                with np.errstate(over="ignore"):
                    share = np.linalg.norm(new / rows / size) / np.linalg.norm(scaled / size)
                if share < 1 - t / 4:
                    return u - t * step, new
            t /= 2
        return None

    def _residual(self, u: Vector, m: Vector) -> Vector:
        residual = as_vector(self._equation(u.copy(), m.copy()), "the value of equation", u.size)
        if not np.isfinite(residual).all():
            raise EvaluationFailed("the state equation is not finite")
        return residual.copy()

    def _state_jacobian(self, u: Vector, m: Vector) -> Any:
        jacobian = as_csr(self._by_state(u.copy(), m.copy()), "the value of by_state")
        if jacobian.shape != (u.size, u.size):
            raise ValueError(
                f"by_state must return shape {(u.size, u.size)}, got shape {jacobian.shape}"
            )
        return jacobian

    def _parameter_jacobian(self, u: Vector, m: Vector) -> Operator:
        given = self._by_parameters(u.copy(), m.copy())
        given = given.copy() if hasattr(given, "copy") else given
        return as_operator(given, "the value of by_parameters", (u.size, m.size))

    def _cost_at(self, u: Vector, m: Vector) -> tuple[float, Vector, Vector]:
        answer = self._cost(u.copy(), m.copy())
        if not (isinstance(answer, tuple | list) and len(answer) == 3):
            raise TypeError(
                "cost must return three things: its value, and its gradients by u and m"
            )
        by_u, by_m = as_vector(answer[1], "∂J/∂u", u.size), as_vector(answer[2], "∂J/∂m", m.size)
        return float(answer[0]), by_u.copy(), by_m.copy()
