"""`fourdvar`."""

from collections.abc import Iterable

from numpy.typing import ArrayLike

from largeopt.adjoint.model import Model
from largeopt.adjoint.observations import Observation
from largeopt.api.analysis import Wanted, analysed
from largeopt.api.intake.assimilation import Assimilation
from largeopt.api.intake.comm import ranks_of, require_alike
from largeopt.api.intake.losses import as_loss
from largeopt.api.intake.options import Options
from largeopt.core.result import Result
from largeopt.core.settings import as_whole
from largeopt.typing import (
    BoundsLike,
    Callback,
    CheckpointLike,
    Communicator,
    LossLike,
    ModelErrorLike,
    OperatorLike,
    OptionsLike,
)


def fourdvar(
    model: Model | None,
    background: ArrayLike,
    sqrt_b: OperatorLike,
    observations: Iterable[Observation] | Observation,
    *,
    model_error: ModelErrorLike = None,
    parameters: ArrayLike | None = None,
    sqrt_p: OperatorLike | None = None,
    bounds: BoundsLike = None,
    loss: LossLike = "linear",
    f_scale: float = 1.0,
    method: str | None = None,
    max_states: int | None = None,
    trajectory: bool = False,
    diagnostics: bool = False,
    posterior: bool = False,
    variance_rank: int | None = None,
    callback: Callback | None = None,
    options: OptionsLike = None,
    checkpoint: CheckpointLike = None,
    comm: Communicator | None = None,
    progress: bool = False,
) -> Result:
    """Finds the initial state that best fits a first guess and later observations, by 4D-Var.

    The state is background + Lv. The cost is ½‖v‖² plus half the squared misfits over their
    variances, so the covariance B = LLᵀ is never inverted.

    Parameters
    ----------
    model : Model or None
        It may be None if everything was seen at time 0, which is 3D-Var.
    background : array_like or xarray field
        The first guess of the initial state. The model's functions see its shape.
    sqrt_b : operator, matrix, array_like or float
        L, a square root of the covariance of the background's error. It may have any width, and an
        operator needs an `rmatvec`. `sqrt_covariance` and `matern_prior` make smooth ones. A
        number, or one for each entry, is a standard deviation.
    observations : Observation or sequence of them
        Any number, at any times.
    model_error : optional
        A root of the covariance Q of an error that each step adds, in any form that `sqrt_b` takes.
        If it varies, pass a function of the step's number, or a list of arrays or operators with
        None for an exact step. A list of numbers alone is one root.
    parameters : array_like, optional
        The first guess of the model's parameters, which are then estimated too.
    sqrt_p : optional
        A root of the covariance of that guess, in any form that `sqrt_b` takes.
    bounds : Bounds or (lower, upper), optional
        Bounds on the initial state. The model never starts outside them.
    loss, f_scale : optional
        As for `least_squares`, on misfits that are measured in standard deviations.
    method : str, optional
        "lbfgs", the default, or "gauss-newton", which is incremental 4D-Var and needs the tangent.
        Its inner solves are preconditioned by what the earlier ones learned.
    max_states : int, optional
        The most states to store. The rest are recomputed. By default they may take 2 GB.
    trajectory, diagnostics, posterior : bool, optional
        Whether the result should have each of these.
    variance_rank : int, optional
        Asks only for the posterior `variances` of x, from so many of the directions that the data
        inform most. They are too large if it is too small.
    callback, checkpoint, progress : optional
        As for `minimize`.
    options : dict, optional
        `maxiter`, `maxfun`, `time_limit`, `gtol`, `ftol`, `maxcor` and `disp`, as for `minimize`.
    comm : mpi4py communicator, optional
        Each rank passes its slice of the state, and its own observations. Parameters and a
        posterior cannot be distributed.

    Returns
    -------
    Result
        Besides the fields of every `Result`, it has these.

        - `x` is the analysis, which is the estimate of the initial state. `control` is its v, and
          `jac` and `gtol` are in v.
        - `background_cost` and `observation_cost` are the parts of `fun`.
        - `parameters` and `model_errors`, with a row for each step, are there if they were
          estimated, with their `parameter_cost` and `model_error_cost`. With bounds there are
          `bound_multipliers`.
        - `model_runs`, `tangent_runs` and `adjoint_runs` count whole windows, recomputation
          included.
        - `trajectory` has the analysed state at each time, and `posterior` is a `Posterior`.
        - `diagnostics` has the `innovations` and `residuals`, which are each observation's values
          less what the background and the analysis predict. Its `chi_squared` is twice the cost for
          each of the `count` values. Its `r_factor` and `b_factor` say how many times larger than
          was assumed R and B seem, by Desroziers' estimates. `observation_variance` and
          `background_variance` are those estimates themselves.

    See Also
    --------
    cycle : Runs one window after another.

    Examples
    --------
    A quantity that halves at each step is measured accurately as 1 after three steps.

    >>> import largeopt as lo
    >>> halve = lo.Model(lambda t, x: x / 2, adjoint=lambda t, x, a: a / 2)
    >>> seen = lo.Observation(3, [1.0], variance=1e-6)
    >>> print(lo.fourdvar(halve, [5.0], 2.0, seen).x.round(3))
    [8.]
    """
    with ranks_of(comm) as ranks:
        alike = {"method": method, "trajectory": trajectory, "diagnostics": diagnostics}
        require_alike(ranks, options, checkpoint, model_error=model_error is None, **alike)
        uncertain = model_error, parameters, sqrt_p, bounds, as_loss(loss, f_scale)
        given = Assimilation(ranks, model, background, sqrt_b, observations, *uncertain, max_states)
        rank = None if variance_rank is None else as_whole(variance_rank, "variance_rank")
        wanted = Wanted(bool(trajectory), bool(diagnostics), bool(posterior), rank)
        window, settings = given.window(given.misfits), Options(options)
        return analysed(
            window, given.layout, method, settings, wanted, callback, checkpoint, progress
        )
