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
    """4D-Var: the initial state that best fits the background and what was seen.

    Parameters
    ----------
    model
        It may be None if everything was seen at time 0, which is 3D-Var.
    background
        An array of any shape, which the model's functions then see, or an xarray field.
    sqrt_b
        An operator L, of any width, with B = LLᵀ. A number or a vector is a standard deviation.
    model_error
        A root of Q, the covariance of the error that each step adds, in any form that `sqrt_b`
        takes. Or a function of the step's number that returns one, or a list of them.
    parameters, sqrt_p
        The prior mean of the model's parameters, and a root of their covariance.
    bounds
        On the initial state: a `Bounds`, or (lower bounds, upper bounds). The model never starts
        outside them.
    loss, f_scale
        As for `least_squares`, on misfits that are measured in standard deviations.
    method
        "lbfgs", the default, or "gauss-newton", which needs the model's tangent.
    max_states
        The most states to store. The rest are recomputed. By default they may take 2 GB.
    trajectory
        Whether the result should have the analysed `trajectory`, a row for each time.
    diagnostics
        Whether it should have `diagnostics`: the innovations, χ² and Desroziers' estimates.
    posterior
        Whether it should have a `posterior`, for variances and samples.
    variance_rank
        Asks for the posterior `variances` of x, from this many eigenvectors.
    options
        `maxiter`, `maxfun`, `time_limit`, `gtol`, `ftol`, `maxcor` and `disp`.
    checkpoint, progress
        As for `minimize`.
    comm
        An mpi4py communicator. Each rank passes its slice of the state, and its own observations.

    Returns
    -------
    Result
        `x` is the analysis, with its `parameters` and `model_errors` if those were estimated.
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
