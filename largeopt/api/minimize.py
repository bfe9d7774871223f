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
    """Minimises a smooth function. The arguments are those of `scipy.optimize.minimize`.

    Parameters
    ----------
    fun
        `fun(x, *args)` returns f, or f and its gradient if `jac=True`. Where it has no value it may
        return NaN or infinity, or raise `EvaluationFailed`.
    x0
        The start, of any shape. The functions and the result see that shape.
    method
        A name, ours or SciPy's, or an object built from the parts in `largeopt.methods`. None picks
        "newton-cg" if `hess`, `hessp` or `hess_sparsity` is given, and "lbfgs" otherwise. With
        automatic derivatives that turns to "newton-cg" if it is slow and the Hessian is sparse.
    jac
        `jac(x, *args)`, True, "jax" or "torch". Or "2-point" (the default), "3-point" or "cs", for
        differences.
    hess, hessp
        `hess(x, *args)` returns a matrix or a `LinearOperator`, or `hess` is one.
        `hessp(x, p, *args)` returns a product. With neither, gradients are differenced.
    bounds
        A `Bounds`, or a (lower, upper) pair for each entry. Nothing is evaluated outside them.
    constraints
        `LinearConstraint`s, `NonlinearConstraint`s and dicts. `method` is then "interior-point"
        or "sqp", and `precond` is for the KKT matrix. None picks the first, though a small problem
        starts with the second.
    tol
        The default for `options["gtol"]`. Without either, the stop rule is free of units.
    callback
        `callback(xk)` or `callback(intermediate_result)`. It may raise `StopIteration`.
    options
        `maxiter`, `maxfun`, `time_limit`, `gtol`, `ftol`, `xtol`, `disp`, `maxcor` and more.
    precond
        An approximate inverse Hessian: an operator, a function of x that returns one, "jacobi",
        "amg", "cholesky", "auto" or None.
    metric
        The matrix M of the inner product. The gradient stays the vector of partial derivatives.
    penalty
        An `L1` or a `TotalVariation`, which is added to f. It goes with bounds.
    x_scale
        The typical size of each unknown. Steps are measured in it, and errors against it at most.
    start
        An earlier result, to carry on from with its multipliers. Its x takes the place of `x0` if
        it has that size.
    hess_sparsity
        The pattern of the Hessian, from which a few gradients recover its entries.
    near_null
        Columns that the Hessian nearly annihilates, such as `rigid_body_modes`, for multigrid.
    state
        The entries of x that a PDE among the constraints determines: indices, a slice or a mask.
        Without it they are found from the Jacobian.
    checkpoint
        A `Checkpoint`, or its path. The same call, run again, carries on from the file.
    comm
        An mpi4py communicator. Each rank holds a slice of x, and its `fun` returns the global
        value and its slice of the gradient. Its `hess` returns its own rows, with a column for
        every unknown, or a PETSc matrix.
    progress
        Whether to show a live bar.

    Returns
    -------
    Result
        `outcome` says how the run ended, and `x` is the best point whatever it is. `error`
        estimates how far each entry of x is from the solution.
    """
    arguments = locals().copy()
    from largeopt.api.minimization import minimized

    return minimized(**arguments)
