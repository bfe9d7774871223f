"""What a SciPy method's name changes: the meaning of some options, and some fields of the result.

docs/guides/scipy.md lists them.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from largeopt.api.intake.options import Options, as_number
from largeopt.constrained.constraints import Constraints
from largeopt.core.stopping.conditions import Tolerances
from largeopt.core.warn import warn
from largeopt.typing import Fields, Unchecked

DERIVATIVE_FREE = "nelder-mead", "powell", "cobyla", "cobyqa"
ABSOLUTE_FTOL = "slsqp", "tnc"
# Their `tol` also sets a test on the step or the decrease, which rounding cannot defeat.
LENIENT_TOL = "l-bfgs-b", "slsqp", "tnc", "trust-constr"

_RADII = "initial_trust_radius", "max_trust_radius", "eta"
# They tune the inside of an algorithm that is not the one here, and leave the answer alone.
_WITHOUT_EFFECT = {
    "tnc": ("scale", "offset", "eta", "accuracy", "rescale", "stepmx", "minfev"),
    "dogleg": _RADII,
    "trust-ncg": _RADII,
    "trust-krylov": (*_RADII, "inexact"),
    "trust-exact": (*_RADII, "subproblem_maxiter"),
    "trust-constr": (
        *("barrier_tol", "sparse_jacobian", "initial_tr_radius", "initial_constr_penalty"),
        *("initial_barrier_parameter", "initial_barrier_tolerance", "factorization_method"),
    ),
}
_RENAMED = {"niter": "nit", "cg_niter": "ncg", "execution_time": "time"}
_ADVICE = {
    "workers": "differences are taken one after another. Pass jac to avoid them",
    "xrtol": 'the default rule tests the relative step already. For an absolute test, use "xtol"',
}


def scipy_method_of(method: Unchecked) -> str:
    name = method.lower() if isinstance(method, str) else ""
    if name in DERIVATIVE_FREE:
        raise ValueError(
            f'"{method}" is derivative-free, and largeopt has no such method. For a smooth '
            "function leave method out, and the gradient is differenced. For any other, use "
            "scipy.optimize.minimize"
        )
    return name


def translate(options: Options, scipy_method: str) -> None:
    given = options.given
    options.known.update(_WITHOUT_EFFECT.get(scipy_method, ()))
    for key, advice in _ADVICE.items():
        if options.raw(key) not in (None, 0, 1, map):
            warn(f'Option "{key}" is ignored: {advice}.')
    if scipy_method == "tnc":  # There a negative value asks for the default.
        for key in "ftol", "xtol", "gtol", "maxCGit":
            if options.number(key, 0, least=-math.inf) < 0:
                del given[key]
        if "maxCGit" in given:
            given["subproblem_maxiter"] = given["maxCGit"] or 1


def tolerances_of(
    options: Options, tol: float | None, scipy_method: str, size: int, is_restricted: bool
) -> Tolerances:
    """With bounds or constraints, the method that SciPy would pick has a lenient `tol`."""
    gtol, is_from_tol = options.optional("gtol"), False
    if gtol is None and tol is not None:
        gtol, is_from_tol = as_number(tol, "tol"), True
    if (norm := options.number("norm", math.inf, least=-math.inf)) > 0 and gtol:
        gtol /= size ** (1 / norm)  # which bounds that norm
    return Tolerances(
        gtol,
        options.optional("ftol"),
        options.optional("xtol"),
        is_ftol_absolute=scipy_method in ABSOLUTE_FTOL,
        is_lenient=is_from_tol and (scipy_method in LENIENT_TOL if scipy_method else is_restricted),
    )


def fields_of(
    scipy_method: str, ours: Mapping[str, Unchecked], constraints: Constraints | None
) -> Fields:
    """Our fields of a result, or of a callback's state, with those that SciPy's method has."""
    fields = dict(ours)
    if scipy_method == "slsqp":
        fields["multipliers"] = _flat(ours.get("multipliers", []), constraints)
    if scipy_method == "trust-constr":
        pushes = ours.get("bound_multipliers")
        fields = {
            "grad": ours["jac"],
            "lagrangian_grad": ours["jac"] - (0 if pushes is None else pushes),
            "constr": [],
            "constr_violation": 0.0,
            "v": [] if pushes is None else [-pushes],
        } | fields
        fields["constr"] += [ours["x"]] * (len(fields["v"]) - len(fields["constr"]))
        fields |= {theirs: ours[key] for theirs, key in _RENAMED.items() if key in ours}
    return fields


def _flat(multipliers: list[Any], constraints: Constraints | None) -> Any:
    """The equations' and then the inequalities', with each finite side of a range a row to itself.
    The inequalities of a constraint that also has equations come last."""
    equations, inequalities, last = [np.zeros(0)], list[Any](), list[Any]()
    for part, own in zip(constraints.parts if constraints else (), multipliers, strict=False):
        is_equal = part.lower == part.upper
        equations.append(own[is_equal])
        for sign, side in (1, part.lower), (-1, part.upper):
            pulls = np.maximum(sign * own, 0.0)[np.isfinite(side) & ~is_equal]
            (last if is_equal.any() else inequalities).append(pulls)
    return np.concatenate([*equations, *inequalities, *last])
