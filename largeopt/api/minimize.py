"""`minimize`. The methods are imported by its first call, so that importing it is quick."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from largeopt.core.result import Result
from largeopt.typing import (
    BoundsLike,
    Callback,
    CheckpointLike,
    Communicator,
    ConstraintsLike,
    GradientLike,
    MatrixLike,
    MethodLike,
    OperatorLike,
    OperatorSource,
    OptionsLike,
    PenaltyLike,
    Unchecked,
    UserFunction,
)


def minimize(
    fun: UserFunction,
    x0: ArrayLike,
    args: object = (),
    method: MethodLike = None,
    jac: GradientLike = None,
    hess: OperatorSource = None,
    hessp: UserFunction | None = None,
    bounds: BoundsLike = None,
    constraints: ConstraintsLike = (),
    tol: float | None = None,
    callback: Callback | None = None,
    options: OptionsLike = None,
    *,
    precond: OperatorSource = "auto",
    metric: OperatorLike | None = None,
    penalty: PenaltyLike | None = None,
    x_scale: ArrayLike | None = None,
    start: Mapping[str, Unchecked] | None = None,
    hess_sparsity: MatrixLike | None = None,
    near_null: ArrayLike | None = None,
    state: ArrayLike | slice | None = None,
    checkpoint: CheckpointLike = None,
    comm: Communicator | None = None,
    progress: bool = False,
) -> Result:
    """Minimises a smooth function, with bounds and constraints if you have them.

    The arguments before `precond` are those of `scipy.optimize.minimize`.

    Parameters
    ----------
    fun : callable
        `fun(x, *args)` returns the value f, or f and its gradient if `jac=True`. Where it has no
        value it may return NaN or infinity, or raise `EvaluationFailed`.
    x0 : array_like
        The start, of any shape. Your functions and the result see that shape, and bounds are
        broadcast to it. Matrices act on `x.ravel()`.
    args : tuple, optional
        Further arguments of `fun`, `jac`, `hess` and `hessp`.
    method : str or object, optional
        One of our names or SciPy's, in any letter case, or an object built from `largeopt.methods`.
        By default it is "newton-cg" if you give `hess`, `hessp` or `hess_sparsity`, and otherwise
        "lbfgs". With automatic derivatives, L-BFGS turns to Newton's method if it is slow and the
        Hessian is sparse. With constraints it is "interior-point", or "sqp" for a small problem.

        The other names are "trust-ncg", "newton", "trust-exact", "cg", "bfgs", "dfp", "trust-sr1",
        "trust-bfgs", "steepest", "block-coordinate", "cyclic-coordinate" and "greedy-coordinate".
    jac : callable, bool or str, optional
        The gradient, as `jac(x, *args)`. True says that `fun` returns it too, and "jax" or "torch"
        has that library derive it. Otherwise it comes from differences. "2-point", the default,
        takes forward ones and then central ones near the end, which is n to 2n calls for each
        gradient. "3-point" takes central ones, and "cs" complex steps.
    hess : callable, matrix, LinearOperator or str, optional
        The whole symmetric Hessian, not a triangle: a constant, or `hess(x, *args)` that returns
        one. "jax" or "torch" derives it. SciPy's `BFGS()` and `SR1()` count as no Hessian.
    hessp : callable, optional
        `hessp(x, p, *args)` returns the Hessian's product with p. Given no Hessian in any form,
        Newton's methods take each product from a difference of gradients.
    bounds : Bounds or sequence, optional
        A `Bounds`, a (lower, upper) pair for each entry, or one pair for all. If `x0` has several
        axes, that pair may hold arrays of its shape. None is no bound, and equal bounds fix an
        entry. A start outside them is moved in, and nothing is evaluated outside.
    constraints : constraint or sequence of them, optional
        Each is a `LinearConstraint`, a `NonlinearConstraint` or SciPy's dict. A dict may also have
        a "hess", which takes x and v and returns the Hessian of v·c.
    tol : float, optional
        The default of the option `gtol`. Without either, the run ends when the estimated error of
        each unknown is under 10⁻⁶ of its scale, whatever the units.
    callback : callable, optional
        `callback(xk)` or `callback(intermediate_result)` is called after each iteration. It may
        raise `StopIteration`.
    options : dict, optional
        The keys are listed below. An unknown key warns, and names the nearest known one. A
        tolerance of zero turns its test off.
    precond : str, operator, callable or None, optional
        The preconditioner, which is a symmetric positive definite approximation of the inverse
        Hessian. "auto" chooses among "jacobi", "amg" (algebraic multigrid) and "cholesky". Your own
        is a matrix, a `LinearOperator`, or a function of x that returns one. With constraints it is
        for the KKT matrix.
    metric : matrix or LinearOperator, optional
        The M of the inner product x·My, such as a mass matrix. The gradient stays the plain vector
        of partial derivatives.
    penalty : L1 or TotalVariation, optional
        A term with kinks that is added to f. It may go with bounds, but not with constraints.
    x_scale : array_like, optional
        The typical size of each unknown, in which steps are measured. It saves the work of finding
        sizes that differ widely, and cannot be given with a `metric`.
    start : Result or dict, optional
        An earlier result to carry on from, with its multipliers. Its x takes the place of `x0` if
        it has that size. A dict may have any of "x", "multipliers" and "bound_multipliers".
    hess_sparsity : matrix, optional
        The pattern of the Hessian, from which a few gradients recover its entries. One triangle is
        enough, and stored zeros count as entries.
    near_null : array_like, optional
        For multigrid, columns that the Hessian maps nearly to zero, such as `rigid_body_modes`.
    state : slice, indices or mask, optional
        The entries of `x.ravel()` that a PDE among the constraints determines. By default they are
        found from the Jacobian.
    checkpoint : Checkpoint or path, optional
        Where the run is saved. The same call, run again, carries on from there.
    comm : mpi4py communicator, optional
        Each rank holds a slice of x. Its `fun` returns the global value and its slice of the
        gradient. Its `hess` returns its own rows, with a column for every unknown, or a PETSc
        matrix.
    progress : bool, optional
        Whether to show a live bar.

    Returns
    -------
    Result
        Besides the fields of every `Result`, it has these.

        - `jac` is the gradient at x, and `optimality` its largest entry, leaving out those that a
          bound holds. With a `metric` and no `gtol`, `optimality` is √(g·M⁻¹g).
        - `bound_multipliers` is the rate of change of `fun` with the bound that holds each entry.
          It is positive at a lower bound, and zero for a free entry.
        - `hess_inv` is the inverse Hessian of "lbfgs", as an operator, or of "bfgs" or "dfp", as an
          array. Up to 30 unknowns it inverts a whole Hessian, and so gives error bars, unless a
          `gtol` ended a long run. Otherwise it knows only the directions that the run took.
        - `hess` is a trust region's approximate Hessian, or your own if it was evaluated at x.
        - `line_search` names the line search.

        With constraints it also has these.

        - `multipliers` has an array λ for each constraint, with the meaning and signs of
          `bound_multipliers`, so that ∇f = Σ Jᵀλ + `bound_multipliers`. `v` has them as SciPy's
          "trust-constr" does, with the opposite sign and those of any bounds last.
        - `constr` has the constraints' values. `violation`, or `constr_violation`, is the most that
          one misses by. `optimality` is the largest of that, the error in the equation for ∇f, and
          the complementarity.
        - `factorization` says what solved the last KKT system. `nsolves` counts the systems that
          MINRES solved, and `ncg` its steps.
        - `barrier_parameter` is the interior point's mean product of a multiplier and the room to
          its bound, and `penalty` is the last weight in SQP's merit function.

    Options
    -------
    maxiter : int
        The most iterations. The default is 15,000 or 10n, whichever is more.
    maxfun : int
        The most calls of `fun`, also named `maxfev`. The call at `x0` is always made.
    time_limit : float
        The most seconds. The clock is read before each call of `fun` and between CG steps.
    gtol : float
        Replaces the default stop rule with `optimality` ≤ `gtol`.
    ftol, xtol : float
        Also stop when a step changes f by at most `ftol * max(abs(f), 1)`, or when the mean size of
        its entries is at most `xtol`.
    disp : bool
        Print a line for each iteration, and the report. So does an `iprint` above zero.
    return_all : bool
        Keep the iterates in the result's `allvecs`.
    eps, finite_diff_rel_step : float
        The absolute or the relative step of a differenced gradient. By default it suits the
        function's noise and curvature.
    maxcor : int
        The pairs m that "lbfgs" keeps, in under 2m + 10 vectors. The default is 10. A small problem
        gets more, and a learned scaling, unless you give this.
    line_search : str
        "strong-wolfe" (the default), "weak-wolfe", "goldstein", "armijo", "armijo-quadratic",
        "armijo-cubic", "exact" or "fixed". `largeopt.methods` has a class for each. For "sqp" it is
        a bool, and False takes every full step.
    c1, c2, c, shrink, step, maxls : float
        The constants of those classes, and the most trials in a search (40). Giving `step` chooses
        the fixed step.
    inexact, subproblem_maxiter : bool, int
        For "newton-cg" and "trust-ncg". False solves for each step accurately. The second is the
        most CG steps for one, by default 10n + 20.
    initial_trust_radius, max_trust_radius, eta : float
        As `first_radius`, `max_radius` and `eta` of `methods.TrustRegion`.
    beta, restart, modification, hess_inv0, blocks, updates : object
        As in `methods.ConjugateGradient`, `methods.Newton`, `methods.Bfgs` and
        `methods.BlockCoordinate`. With no `method`, `hess_inv0` picks "bfgs".
    merit : str
        The function by which "sqp" judges a step. "penalty", the default, is f + σ‖c‖₁. "shifted"
        is f + μ·c + σ‖c‖₁, and "augmented" is f + μ·c + ½σ‖c‖².
    correction : bool
        Whether "sqp" bends a rejected full step back to the constraints, as it does by default.
        Without that, the plain penalty can reject Newton's steps right up to the solution.

    See Also
    --------
    least_squares : For a sum of squares.
    root : For equations that are not the gradient of anything.

    Examples
    --------
    >>> import largeopt as lo
    >>> result = lo.minimize(lo.rosen, [-1.2, 1.0], jac=lo.rosen_der)
    >>> print(result.outcome, result.x.round(4))
    converged [1. 1.]

    With x₀ ≤ 0.5, raising that bound would lower f at the rate of 1.

    >>> bounds = [(None, 0.5), (None, None)]
    >>> result = lo.minimize(lo.rosen, [-1.2, 1.0], jac=lo.rosen_der, bounds=bounds)
    >>> print(result.x.round(4), result.bound_multipliers.round(3))
    [0.5  0.25] [-1.  0.]
    """
    arguments = locals().copy()
    from largeopt.api.minimization import minimized

    return minimized(**arguments)
