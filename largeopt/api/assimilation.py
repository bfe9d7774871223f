"""`fourdvar` and `adjoint_gradient`."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from largeopt.adjoint.incremental import Incremental
from largeopt.adjoint.model import Model, Stepper, Trajectory, sweep_back
from largeopt.adjoint.observations import Misfit, Observation
from largeopt.adjoint.stopping import AnalysisConditions
from largeopt.adjoint.window import Window
from largeopt.api.intake.callbacks import observers_of
from largeopt.api.intake.comm import ranks_of, require_alike
from largeopt.api.intake.options import Options, known_name
from largeopt.api.intake.runs import CheckpointLike, as_checkpointer, as_display, as_limits
from largeopt.api.intake.shapes import Shape
from largeopt.core.distributed import SharedObjective
from largeopt.core.driver import run
from largeopt.core.limits import Limits
from largeopt.core.objective import Objective
from largeopt.core.problem import AnyMethod, Problem
from largeopt.core.result import Result
from largeopt.core.stopping.conditions import Tolerances
from largeopt.descent.descent import Descent
from largeopt.descent.quasi_newton.first_matrix import first_matrix
from largeopt.descent.quasi_newton.lbfgs import Lbfgs
from largeopt.linalg.arrays import Vector, as_real, as_vector, finite_vector
from largeopt.linalg.operators import DiagonalOperator, Operator, as_operator, row_sizes
from largeopt.linalg.precond.kinds import Unpreconditioned
from largeopt.linalg.spaces.ranks import Ranks
from largeopt.linalg.spaces.space import Space
from largeopt.typing import Callback, Communicator, OperatorLike, OptionsLike, Unchecked

METHODS = "lbfgs", "l-bfgs-b", "gauss-newton", "incremental"
STATE_BYTES = 2e9  # for the trajectory, unless `max_states` says otherwise
PAIR_BYTES, FEWEST_PAIRS, MOST_PAIRS = 2e8, 10, 30


def fourdvar(
    model: Model | None,
    background: ArrayLike,
    sqrt_b: OperatorLike,
    observations: Iterable[Observation] | Observation,
    *,
    method: str | None = None,
    max_states: int | None = None,
    trajectory: bool = False,
    variance_rank: int | None = None,
    callback: Callback | None = None,
    options: OptionsLike = None,
    checkpoint: CheckpointLike = None,
    comm: Communicator | None = None,
    progress: bool = False,
) -> Result:
    """Strong-constraint 4D-Var: the initial state that best fits the background and what was seen.

    Parameters
    ----------
    model
        It may be None if everything was seen at time 0, which is 3D-Var.
    sqrt_b
        An operator L, of any width, with B = LLᵀ. A number or a vector is a standard deviation.
    method
        "lbfgs", the default, or "gauss-newton", which needs the model's tangent.
    max_states
        The most states to store. The rest are recomputed. By default they may take 2 GB.
    trajectory
        Whether the result should have the analysed `trajectory`, a row for each time.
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
        `x` is the analysis, and `fun` the sum of `background_cost` and `observation_cost`.
    """
    with ranks_of(comm) as ranks:
        require_alike(ranks, options, checkpoint, method=method, trajectory=trajectory)
        window, settings = (
            _window(model, background, sqrt_b, observations, max_states, ranks),
            Options(options),
        )
        solver, space = _method(method, window.space, settings), window.space
        rank = None if variance_rank is None else _whole(variance_rank, "variance_rank")
        if rank and ranks.is_shared:
            raise ValueError("variance_rank cannot be distributed. Leave it out, or comm")
        if (rank or solver.name != "lbfgs") and window.steps and not window.stepper.model.tangent:
            raise TypeError('"gauss-newton" and variance_rank need the model\'s tangent')
        problem = _problem(
            window, as_limits(settings, ranks, 15_000, settings.number("maxfun", math.inf))
        )
        tolerances = Tolerances(settings.optional("gtol"), settings.optional("ftol"))
        start, disp = np.zeros(space.size), settings.flag("disp")
        checkpointer = as_checkpointer(checkpoint, "fourdvar", solver, problem, window.background)
        observers = observers_of(
            callback,
            ranks,
            lambda point: {"jac": point.g.copy()},
            Shape(0.0),
            lambda point: window.state(point.x),
        )
        settings.warn_of_unused(solver.name)

        with as_display(problem, disp, progress, tolerances.gtol) as display:
            rule = partial(AnalysisConditions, tolerances=tolerances)
            result = run(solver, problem, start, rule, [display, *observers], checkpointer)
            window.stepper.check_time = ranks.meet
            display.finish(_analysis(result, window, trajectory, rank))
        return result


def _window(
    model: Model | None,
    background: ArrayLike,
    sqrt_b: Unchecked,
    observations: Unchecked,
    max_states: int | None,
    ranks: Ranks,
) -> Window:
    prior = finite_vector(background, "background")
    given = [observations] if isinstance(observations, Observation) else observations
    misfits = [Misfit(seen, f"observations[{k}]", prior.size) for k, seen in enumerate(given)]
    if model is None and any(misfit.time for misfit in misfits):
        raise TypeError("a model is needed for observations after time 0")
    still = Model(lambda t, x: x, lambda t, x, dx: dx, lambda t, x, a: a)
    stepper, root = Stepper(still if model is None else model), _root(sqrt_b, prior.size)
    slots = ranks.merged(_slots(max_states, prior), min)
    return Window(Space(root.shape[1], ranks), stepper, prior, root, misfits, slots)


def _method(method: str | None, space: Space, options: Options) -> AnyMethod:
    affordable = np.clip(PAIR_BYTES / (16 * space.dimension), FEWEST_PAIRS, MOST_PAIRS)
    pairs = options.count("maxcor", int(affordable))
    if known_name(method or "lbfgs", METHODS) in METHODS[2:]:
        return Descent(Incremental(pairs))
    return Descent(Lbfgs(pairs))


@dataclass
class _WindowProblem(Problem):
    stepper: Stepper | None = None  # for its counts

    saved = Problem.saved | {"stepper": "stepper"}


def _problem(window: Window, limits: Limits) -> Problem:
    space, plain = window.space, Unpreconditioned()
    kind = SharedObjective if space.ranks.is_shared else Objective
    objective = kind(window.cost_and_gradient, None, space, limits)
    objective.suspect = "the adjoints with check_derivatives"

    def check_time() -> None:
        space.ranks.meet()  # The model communicates, so a failure must be known before it runs.
        if objective.calls.nfev > 1:
            limits.check_time()

    window.stepper.check_time = check_time
    first = first_matrix(plain, window, objective.scales)
    return _WindowProblem(space, objective, window, plain, first, limits, stepper=window.stepper)


def _analysis(result: Result, window: Window, trajectory: bool, rank: int | None) -> Result:
    v = result.x
    result.pop("hess_inv", None)
    result.update(x=window.state(v), control=v, background_cost=window.space.dot(v, v) / 2)
    result.error = (
        row_sizes(window.root, result.error)
        if result.success and not window.space.any(np.isnan(result.error))
        else np.full(result.x.size, np.nan)
    )
    result.observation_cost = result.fun - result.background_cost
    if trajectory and result.history.size:
        result.trajectory = np.array([x for _, x in window.trajectory(v).forward()])
    if rank and result.history.size:
        result.variances = window.variances(v, min(rank, v.size))
    for field, name in (
        ("model_runs", "step"),
        ("tangent_runs", "tangent"),
        ("adjoint_runs", "adjoint"),
    ):
        result[field] = math.ceil(window.stepper.calls[name] / max(window.steps, 1))
    return result


def _root(sqrt_b: Unchecked, size: int) -> Operator:
    if not hasattr(sqrt_b, "matvec") and np.ndim(sqrt_b) < 2:
        return DiagonalOperator(
            finite_vector(sqrt_b, "sqrt_b", size if np.size(sqrt_b) > 1 else 1) * np.ones(size)
        )
    root = as_operator(sqrt_b, "sqrt_b")
    if root.shape[0] != size:
        raise ValueError(f"sqrt_b must have {size} rows, as background has, got shape {root.shape}")
    return root


def _whole(value: object, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def _slots(max_states: int | None, x: Vector) -> float:
    return (
        max(STATE_BYTES // (x.nbytes or 1), 10)
        if max_states is None
        else _whole(max_states, "max_states")
    )


class AdjointGradient(NamedTuple):
    cost: float
    gradient: Vector  # by x0
    by_parameters: Vector | None  # or by the controls, in their shape
    model_steps: int


def adjoint_gradient(
    model: Model,
    x0: ArrayLike,
    cost: Callable[[int, Vector], Unchecked],
    steps: int,
    *,
    parameters: ArrayLike | None = None,
    controls: ArrayLike | None = None,
    max_states: int | None = None,
) -> AdjointGradient:
    """The sum of a cost over states 0 to `steps`, and its gradients by the discrete adjoint.

    `cost(t, x)` returns that state's term and its gradient, or None. It is called from the last
    state to the first. Each step's p is `parameters`, or else its own row of `controls`. At most
    `max_states` states are stored, and the rest are recomputed by binomial checkpointing.
    """
    start, steps, terms = finite_vector(x0, "x0"), _whole(steps, "steps", 0), list[float]()
    if parameters is not None and controls is not None:
        raise ValueError("give parameters or controls, not both")
    table = None if parameters is None else finite_vector(parameters, "parameters")[None]
    if controls is not None:
        if (table := as_real(controls, "controls")).shape[:1] != (steps,):
            raise ValueError(
                f"controls must have a row for each of the {steps} steps, got shape {table.shape}"
            )
        table = table.reshape(steps, math.prod(table.shape[1:]))
    rows = np.zeros((1, 0)) if table is None else table
    sums, stepper = (
        np.zeros_like(rows),
        Stepper(model, None if table is None else lambda t: rows[t % len(rows)]),
    )

    def forcing(t: int, x: Vector) -> Vector | None:
        if (answer := cost(t, x.copy())) is None:
            return None
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise TypeError("cost must return a pair, the value and the gradient, or None")
        terms.append(float(answer[0]))
        return as_vector(answer[1], "the gradient from cost", x.size)

    def collect(t: int, part: Vector) -> None:
        sums[t % len(sums)] += part

    gradient = sweep_back(
        Trajectory(stepper, start, steps, _slots(max_states, start)), forcing, collect
    )
    by_p = None if table is None else sums.reshape(-1 if controls is None else np.shape(controls))
    return AdjointGradient(math.fsum(terms), gradient, by_p, stepper.calls["step"])
