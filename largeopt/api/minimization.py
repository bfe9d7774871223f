"""What `minimize` does: it takes in the arguments, puts a method together, and runs it."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from numpy.typing import ArrayLike
from scipy.optimize import HessianUpdateStrategy

from largeopt.api.intake.bounds import from_pairs
from largeopt.api.intake.callbacks import Iterates, observers_of
from largeopt.api.intake.comm import ranks_of, require_alike, require_distributable
from largeopt.api.intake.constraints import as_constraints
from largeopt.api.intake.functions import as_args
from largeopt.api.intake.methods import HessianKind, choose_method, constrained_method
from largeopt.api.intake.objective import Functions
from largeopt.api.intake.options import Options
from largeopt.api.intake.penalty import Setup, as_penalty, check_beside_penalty
from largeopt.api.intake.precond import Precond
from largeopt.api.intake.runs import (
    as_checkpointer,
    as_display,
    as_limits,
    saved_method,
)
from largeopt.api.intake.scipy_methods import fields_of, scipy_method_of, tolerances_of, translate
from largeopt.api.intake.shapes import Shape
from largeopt.api.intake.start import as_start
from largeopt.api.intake.unknowns import Unknowns, as_states, as_x_scale
from largeopt.constrained.constraints import Constraints
from largeopt.constrained.curvature import MOST_REFITTED
from largeopt.constrained.interior import InteriorPoint
from largeopt.constrained.kkt.choice import Choice
from largeopt.constrained.kkt.system import KktProblem, Solvers
from largeopt.constrained.objective import Constrained
from largeopt.constrained.stopping import KktConditions
from largeopt.constrained.warm_start import WarmStart
from largeopt.core.driver import Observer, run
from largeopt.core.problem import FEW, AnyMethod, Problem
from largeopt.core.result import Result
from largeopt.derivatives.automatic import is_automatic
from largeopt.descent.quasi_newton.first_matrix import first_matrix
from largeopt.descent.quasi_newton.inverse import InverseHessian
from largeopt.descent.stopping.conditions import MinimumConditions
from largeopt.linalg.arrays import Mask, Vector
from largeopt.linalg.precond.kinds import Unpreconditioned
from largeopt.linalg.spaces.ranks import Ranks
from largeopt.nonsmooth.proximal_newton import ProximalNewton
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

_LIKE_X = "x", "error", "jac", "grad", "lagrangian_grad", "bound_multipliers", "allvecs"


def minimized(
    fun: UserFunction,
    x0: ArrayLike,
    args: object,
    method: MethodLike,
    jac: GradientLike,
    hess: OperatorSource,
    hessp: UserFunction | None,
    bounds: BoundsLike,
    constraints: ConstraintsLike,
    tol: float | None,
    callback: Callback | None,
    options: OptionsLike,
    precond: OperatorSource,
    metric: OperatorLike | None,
    penalty: PenaltyLike | None,
    x_scale: ArrayLike | None,
    start: Mapping[str, Unchecked] | None,
    hess_sparsity: MatrixLike | None,
    near_null: ArrayLike | None,
    state: ArrayLike | slice | None,
    checkpoint: CheckpointLike,
    comm: Communicator | None,
    progress: bool,
) -> Result:
    with ranks_of(comm) as ranks:
        alike = {"method": method, "jac": jac, "hess": hess, "hessp": hessp, "tol": tol}
        alike |= {"precond": precond, "metric": metric, "x_scale": x_scale is None}
        require_alike(ranks, options, checkpoint, **alike, near_null=near_null is None)
        shape, settings, scipy_method = Shape(x0), Options(options), scipy_method_of(method)
        translate(settings, scipy_method)
        x0, warm_start = as_start(start, x0, shape)
        hess = None if isinstance(hess, HessianUpdateStrategy) else hess  # The method has its own.
        call = _Call(
            Functions(fun, jac, hess, hessp, hess_sparsity, as_args(args)).flattened(shape),
            *_unknowns(x0, shape, bounds, constraints, metric, x_scale, ranks),
            Precond.of(shape.function(precond), shape.size, near_null, ranks),
            as_states(state, shape),
            warm_start,
            settings,
        )
        if added := as_penalty(penalty, shape):
            _check_beside_penalty(call, method, metric)
        solver = call.solver(None if added else method, checkpoint)
        problem, joined = call.problem(solver), call.constraints

        is_restricted = bool(call.unknowns.box or joined)
        tolerances = tolerances_of(
            settings, tol, scipy_method, problem.space.dimension, is_restricted
        )
        kind = KktConditions if joined else partial(MinimumConditions, may_intervene=method is None)
        setup = Setup(
            solver, problem, partial(kind, tolerances=tolerances), problem.objective.report
        )
        solver, problem, conditions, describe = (
            added.added_to(setup, tolerances) if added else setup
        )
        iterates, disp = Iterates(settings.flag("return_all")), _is_verbose(settings)
        callbacks = observers_of(
            callback,
            ranks,
            describe,
            shape,
            gets_state=scipy_method == "trust-constr",
            complete=partial(fields_of, scipy_method, constraints=joined),
        )
        saver = as_checkpointer(checkpoint, "minimize", solver, problem, call.unknowns.start)
        settings.warn_of_unused(str(method) if scipy_method else solver.name)
        with as_display(problem, disp, progress, tolerances.gtol) as display:
            observers: list[Observer] = [display, iterates, *callbacks]
            result = run(
                solver, problem, call.unknowns.released_start(), conditions, observers, saver
            )
            display.finish(result)
        result.update(fields_of(scipy_method, result, joined))
        result.update({"penalty": 0.0} if penalty is not None and not added else {})
        if method is None and bounds is None and isinstance(result.get("hess_inv"), InverseHessian):
            result["hess_inv"] = result["hess_inv"].as_array_like()
        return shape.fields(iterates.added_to(result), *_LIKE_X)


def _unknowns(
    x0: ArrayLike,
    shape: Shape,
    bounds: BoundsLike,
    constraints: ConstraintsLike,
    metric: OperatorLike | None,
    x_scale: ArrayLike | None,
    ranks: Ranks,
) -> tuple[Unknowns, Constraints | None, Vector | None]:
    unknowns, scales = Unknowns(x0, shape, metric, ranks), as_x_scale(x_scale, shape, metric)
    if not unknowns.space.total(bounds is None, min):
        unknowns.bound(
            *from_pairs((None, None) if bounds is None else shape.pairs(bounds), shape.size)
        )
    joined = as_constraints(shape.constraints(constraints), unknowns.start, unknowns.box)
    if joined:
        unknowns.set_metric_aside()
    if scales is not None and not joined:
        unknowns.measure_in(scales)
    return unknowns, joined, scales


class _Call(NamedTuple):
    """The arguments, once they have been taken in."""

    functions: Functions
    unknowns: Unknowns
    constraints: Constraints | None
    x_scale: Vector | None
    precond: Precond
    states: Mask | None
    warm_start: WarmStart | None
    options: Options

    def solver(self, method: MethodLike, checkpoint: CheckpointLike) -> AnyMethod:
        space = self.unknowns.space
        if self.precond.near_null is not None and self.constraints:
            raise ValueError("near_null cannot be used with constraints")
        if self.states is not None and not self.constraints:
            raise ValueError("state needs constraints, among which is the equation for it")
        is_plain = space.metric is None and self.precond.name in ("auto", "none")
        if self.constraints:
            suits_sqp = is_plain and space.dimension <= MOST_REFITTED
            suits_sqp |= self.warm_start is not None and self.precond.name != "user"
            # A saved run keeps the method that was the default when it began.
            suits_sqp = suits_sqp and saved_method(checkpoint) != InteriorPoint.name
            return constrained_method(method, self.options, suits_sqp)
        is_small, has_bounds = is_plain and space.dimension <= FEW, self.unknowns.box is not None
        return choose_method(method, self._hessian_kind(), has_bounds, self.options, is_small)

    def _hessian_kind(self) -> HessianKind:
        """A preconditioner of the user's own serves L-BFGS. One that is named needs a Hessian."""
        if self.functions.has_hessian:
            return "given"
        if not is_automatic(self.functions.jac) or self.precond.name in ("user", "none"):
            return "none"
        if self.precond.needs_entries:
            return "given"
        return "automatic" if self.unknowns.space.metric is None else "none"

    def problem(self, solver: AnyMethod) -> Problem:
        functions, unknowns, constraints, x_scale, precond, states, warm_start, options = self
        space, users_start = unknowns.space, unknowns.start
        if unknowns.box is not None and isinstance(solver, InteriorPoint) and not warm_start:
            unknowns.start = solver.first_x(unknowns.start, unknowns.box, x_scale)
        if space.ranks.is_shared:
            require_distributable(solver, functions, precond)
        maxfun = options.number("maxfun", options.number("maxfev", math.inf))
        limits = as_limits(options, space.ranks, max(15_000, 10 * space.dimension), maxfun)
        functions = functions.differentiated(unknowns, bool(constraints))
        objective = functions.objective(unknowns, limits, options)
        objective.take_x_scale(x_scale)
        hessian = functions.hessian(objective)
        preconditioning = Unpreconditioned() if constraints else precond.built()
        first = first_matrix(preconditioning, hessian, objective.scales)
        if not constraints:
            return Problem(space, objective, hessian, preconditioning, first, limits)
        linear = Solvers(precond.built_for_kkt(constraints), Choice(states, precond.name == "amg"))
        constraints.recovers = precond.name in ("auto", "amg")
        objective = Constrained(objective, constraints)
        objective.scales.is_warm = warm_start is not None
        objective.metric, objective.users_start = unknowns.metric, users_start
        objective.warm_start = warm_start and (unknowns.start, warm_start)
        objective.is_hessian_optional = self.functions.is_hessian_optional(space.size)
        return KktProblem(space, objective, hessian, preconditioning, first, limits, linear=linear)


def _check_beside_penalty(call: _Call, method: MethodLike, metric: object) -> None:
    refused = {
        "constraints": bool(call.constraints),
        "comm": call.unknowns.space.ranks.is_shared,
        f"method={method!r}": method not in (None, ProximalNewton.name),
    }
    ignored = {"metric": metric, "x_scale": call.x_scale}
    given = {name: value is not None for name, value in ignored.items()}
    check_beside_penalty(refused, given | {"precond": call.precond.name not in ("auto", "none")})


def _is_verbose(options: Options) -> bool:
    """`iprint` counts only where `disp` is not given."""
    iprint = options.number("iprint", 0, least=-math.inf)
    disp = options.raw("disp")
    return options.flag("verbose") or bool((iprint if disp is None else disp) > 0)
