"""The intake for `constraints`."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from largeopt.api.intake.functions import as_jacobian, as_pattern, unpacked, with_args
from largeopt.api.intake.options import nearest
from largeopt.constrained.constraints import Constraint, Constraints
from largeopt.core.warn import warn
from largeopt.derivatives.automatic import differentiated, is_automatic
from largeopt.derivatives.automatic.differentiated import MOST_DENSE_COLUMNS, Differentiated
from largeopt.linalg.arrays import Vector
from largeopt.linalg.operators import as_operator
from largeopt.linalg.spaces.box import Box
from largeopt.typing import Unchecked

_KEYS = "type", "fun", "jac", "hess", "args"


def as_constraints(given: Unchecked, x0: Vector, box: Box | None) -> Constraints | None:
    if given is None or (isinstance(given, Mapping) and not given):
        return None
    is_one = isinstance(given, Mapping | str) or not hasattr(given, "__iter__")
    parts = []
    for k, each in enumerate([given] if is_one else given):  # A comprehension may add a frame.
        parts.append(_one(each, f"constraints[{k}]", x0, box))
    return Constraints(parts) if parts else None


def _one(given: Unchecked, name: str, x0: Vector, box: Box | None) -> Constraint:
    if isinstance(given, Mapping):
        return _from_dict(given, name, x0, box)
    if not (hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun"))):
        raise TypeError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict, "
            f"got {type(given).__name__}"
        )
    if np.any(getattr(given, "keep_feasible", False)):
        raise ValueError(
            f"{name} has keep_feasible, but only bounds can be kept at every evaluation. Leave it "
            "out, and raise EvaluationFailed wherever your function has no value"
        )
    if hasattr(given, "A"):
        matrix = as_operator(given.A, f"{name}.A")
        if matrix.shape[1] != x0.size:
            raise ValueError(f"{name}.A must have {x0.size} columns, got shape {matrix.shape}")
        return Constraint(name, matrix.times, lambda _: matrix, given.lb, given.ub, is_linear=True)
    bind = partial(with_args, args=())
    if is_automatic(given.jac):
        pattern = as_pattern(given.finite_diff_jac_sparsity, "finite_diff_jac_sparsity")
        derived = differentiated(given.jac, bind(given.fun, f"{name}.fun"), name, pattern, box)
        return _automatic(derived, (given.lb, given.ub), given.hess, x0.size)
    jac = as_jacobian(
        given.jac, given.finite_diff_jac_sparsity, given.finite_diff_rel_step, bind, x0, box
    )
    hess = given.hess if callable(given.hess) else None
    return Constraint(name, bind(given.fun, f"{name}.fun"), jac, given.lb, given.ub, hess)


def _from_dict(
    given: Mapping[str, Unchecked], name: str, x0: Vector, box: Box | None
) -> Constraint:
    for key in given:
        if key not in _KEYS:
            message = f'{name} has the unknown key "{key}".{nearest(key, _KEYS)}'
            if "fun" not in given:
                raise ValueError(message)
            warn(message)
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise ValueError(f'{name}["type"] must be "eq" or "ineq", got {given.get("type")!r}')
    bind = partial(with_args, args=unpacked(given.get("args", ())))
    fun, sides = bind(given.get("fun"), f'{name}["fun"]'), (0.0, 0.0 if kind == "eq" else np.inf)
    if is_automatic(given.get("jac")):
        derived = differentiated(given["jac"], fun, name, box=box)
        return _automatic(derived, sides, given.get("hess"), x0.size)
    jac = as_jacobian(given.get("jac"), None, None, bind, x0, box)
    hess = bind(given["hess"], f'{name}["hess"]') if given.get("hess") else None
    return Constraint(name, fun, jac, *sides, hess)


def _automatic(
    derived: Differentiated, sides: tuple[Unchecked, Unchecked], hess: Unchecked, size: int
) -> Constraint:
    is_optional = not (callable(hess) or is_automatic(hess)) and size > MOST_DENSE_COLUMNS
    hess = hess if callable(hess) else derived.hessian
    parts = derived.name, derived.values, derived.jacobian, *sides, hess
    return Constraint(*parts, is_hessian_optional=is_optional)
