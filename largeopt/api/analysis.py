"""The analysis of one window: its method, its run and its result."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from largeopt.adjoint.bounds import AnalysisBounds
from largeopt.adjoint.diagnostics import PROBES, diagnosed
from largeopt.adjoint.incremental import Incremental
from largeopt.adjoint.model import Stepper
from largeopt.adjoint.multipliers import BoundedConditions, MethodOfMultipliers
from largeopt.adjoint.posterior import AnalysisPosterior
from largeopt.adjoint.stopping import AnalysisConditions
from largeopt.adjoint.window import Window
from largeopt.api.intake.callbacks import observers_of
from largeopt.api.intake.options import Options, known_name
from largeopt.api.intake.runs import as_checkpointer, as_display, as_limits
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
from largeopt.linalg.arrays import Vector
from largeopt.linalg.operators import row_sizes
from largeopt.linalg.precond.kinds import Unpreconditioned
from largeopt.linalg.stopwatch import Work, counts_as
from largeopt.typing import Callback, CheckpointLike, Fields

METHODS = "lbfgs", "l-bfgs-b", "gauss-newton", "incremental"
PAIR_BYTES, FEWEST_PAIRS, MOST_PAIRS = 2e8, 10, 30
_RUNS = {"model_runs": "step", "tangent_runs": "tangent", "adjoint_runs": "adjoint"}


class Wanted(NamedTuple):
    """The parts of a result that cost model runs."""

    trajectory: bool = False
    diagnostics: bool = False
    posterior: bool = False
    variance_rank: int | None = None
    probes: int = PROBES


def analysed(
    window: Window,
    layout: Shape,
    method: str | None,
    options: Options,
    wanted: Wanted,
    callback: Callback | None = None,
    checkpoint: CheckpointLike = None,
    progress: bool = False,
) -> Result:
    space, solver = window.space, _method(method, window, options)
    needs_posterior = wanted.posterior or wanted.variance_rank
    if needs_posterior and space.ranks.is_shared:
        raise ValueError("a posterior, or variance_rank, cannot be distributed. Leave out comm")
    needs_tangent = needs_posterior or solver.name != "lbfgs"
    if needs_tangent and window.steps and not window.stepper.model.tangent:
        raise TypeError('"gauss-newton", posterior and variance_rank need the model\'s tangent')
    limits = as_limits(options, space.ranks, 15_000, options.number("maxfun", math.inf))
    problem, disp = _problem(window, limits), options.flag("disp")
    tolerances = Tolerances(options.optional("gtol"), options.optional("ftol"))
    kind = partial(BoundedConditions, window=window) if window.bounds else AnalysisConditions
    saver = as_checkpointer(checkpoint, "fourdvar", solver, problem, window.background.state)
    observers = observers_of(
        callback,
        space.ranks,
        lambda point: {"jac": point.g.copy()},
        layout,
        lambda point: window.run(point.x).state.copy(),
    )
    options.warn_of_unused(solver.name)

    with as_display(problem, disp, progress, tolerances.gtol) as display:
        rule = partial(kind, tolerances=tolerances)
        result = run(solver, problem, np.zeros(space.size), rule, [display, *observers], saver)
        window.stepper.check_time = space.ranks.meet
        result.pop("hess_inv", None)
        result.update(_estimates(result, window, layout))
        if result.history.size:
            result.update(_extras(result, window, layout, wanted))
        for field, name in _RUNS.items():
            result[field] = math.ceil(window.stepper.calls[name] / max(window.steps, 1))
        display.finish(result)
    window.forget()  # A posterior holds the window.
    return layout.fields(result, "x", "error", "bound_multipliers")


def _method(method: str | None, window: Window, options: Options) -> AnyMethod:
    affordable = np.clip(PAIR_BYTES / (16 * window.space.dimension), FEWEST_PAIRS, MOST_PAIRS)
    pairs = options.count("maxcor", int(affordable))
    is_incremental = known_name(method or "lbfgs", METHODS) in METHODS[2:]
    descent = Descent(Incremental(pairs) if is_incremental else Lbfgs(pairs))
    return MethodOfMultipliers(descent, window, window.bounds) if window.bounds else descent


@dataclass
class _WindowProblem(Problem):
    stepper: Stepper | None = None  # for its counts

    saved = Problem.saved | {"stepper": "stepper"}


@dataclass
class _BoundedProblem(_WindowProblem):
    bounds: AnalysisBounds | None = None

    saved = _WindowProblem.saved | {"bounds": "bounds"}
    part_of_objective = ("bounds",)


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
    parts = space, objective, window, plain, first_matrix(plain, window, objective.scales), limits
    if window.bounds:
        return _BoundedProblem(*parts, stepper=window.stepper, bounds=window.bounds)
    return _WindowProblem(*parts, stepper=window.stepper)


def _estimates(result: Result, window: Window, layout: Shape) -> Fields:
    """What the control variable stands for, and the parts of the cost."""
    v, space, control = result.x, window.space, window.control
    found = window.run(v)

    def cost_of(part: Vector) -> float:
        return space.total(float(part @ part)) / 2

    has_error = result.success and not space.any(np.isnan(result.error))
    errors = result.error[control.state.place]
    fields = {
        "x": found.state.copy(),
        "control": v,
        "error": row_sizes(control.state.root, errors) if has_error else np.nan * found.state,
        "background_cost": cost_of(v[control.state.place]),
        "observation_cost": result.fun - cost_of(v),
    }
    if control.parameters and found.parameters is not None:
        fields["parameters"] = found.parameters.copy()
        fields["parameter_cost"] = cost_of(v[control.parameters.place])
    if control.errors:
        rows = np.empty((window.steps, found.state.size))
        for t, row in enumerate(rows):
            row[:] = window.model_error(t, v)
        fields["model_errors"] = layout.stacked(rows, "time", _times(window)[:-1])
        fields["model_error_cost"] = sum(cost_of(v[p.place]) for p in control.errors.values())
    if window.bounds and found.excess is not None:
        force = window.bounds.force(found.excess)
        fields["bound_multipliers"] = force * window.bounds.is_held(found.state)
    return fields


@counts_as(Work.uncertainty)
def _extras(result: Result, window: Window, layout: Shape, wanted: Wanted) -> Fields:
    v, fields = result.control, Fields()
    if wanted.trajectory:
        states = np.array([x for _, x in window.run(v).trajectory.forward()])
        fields["trajectory"] = layout.stacked(states, "time", _times(window))
    if wanted.posterior or wanted.variance_rank:
        posterior = AnalysisPosterior(window, v, layout, wanted.variance_rank)
        fields |= {"posterior": posterior} if wanted.posterior else {}
        fields |= {"variances": posterior.variances} if wanted.variance_rank else {}
    if wanted.diagnostics:
        fields["diagnostics"] = diagnosed(window, v, result.fun, wanted.probes)
    return fields


def _times(window: Window) -> range:
    return range(window.stepper.first, window.stepper.first + window.steps + 1)
