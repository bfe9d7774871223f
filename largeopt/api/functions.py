"""The intake for `fun`, `jac`, `hess`, `hessp` and `hess_sparsity`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from largeopt.api.options import Options
from largeopt.core.limits import Limits
from largeopt.core.objective import Objective
from largeopt.core.problem import Hessian
from largeopt.derivatives.differences import SCHEMES, DifferencedObjective, Differences
from largeopt.derivatives.hessians import (
    ColoredHessian,
    DifferencedProducts,
    HessianMatrix,
    HessianProducts,
)
from largeopt.linalg.arrays import Vector, finite_vector
from largeopt.linalg.matrices import as_csr
from largeopt.linalg.operators import as_operator, is_operator
from largeopt.linalg.space import Space

Arguments = tuple[Any, ...]


def _with_args(function: object, name: str, args: Arguments) -> Callable[..., Any]:
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}")
    return (lambda *vectors: function(*vectors, *args)) if args else function


def as_objective(
    fun: object,
    jac: object,
    args: Arguments,
    x0: Vector,
    space: Space,
    limits: Limits,
    options: Options,
) -> Objective:
    value = _with_args(fun, "fun", args)
    steps = [_difference_step(options, key, x0.size) for key in ("eps", "finite_diff_rel_step")]
    if callable(jac):
        return Objective(value, _with_args(jac, "jac", args), space, limits)
    if isinstance(jac, bool | np.bool_ | None):
        if jac:
            return Objective(value, None, space, limits)
        jac = "2-point"
    if not (isinstance(jac, str) and jac in SCHEMES):
        schemes = ", ".join(f'"{scheme}"' for scheme in SCHEMES)
        raise ValueError(f"jac must be a function, True, None or one of {schemes}; got {jac!r}")
    return DifferencedObjective(value, Differences(jac, *steps), x0, space, limits)


def _difference_step(options: Options, key: str, size: int) -> Vector | None:
    step = options.raw(key)
    if step is None:
        return None
    return np.abs(finite_vector(step, f'options["{key}"]', size if np.size(step) > 1 else 1))


def as_hessian(
    hess: object, hessp: object, sparsity: object, args: Arguments, objective: Objective
) -> Hessian:
    """As in SciPy, `hess` wins over `hessp`."""
    shape = objective.space.size, objective.space.size
    if isinstance(hess, HessianUpdateStrategy):
        raise TypeError('hess cannot be a quasi-Newton update. Use method="lbfgs" without hess')
    if isinstance(hess, str):
        if hess not in SCHEMES:
            raise ValueError(f'hess must be a function, a matrix or "2-point"; got {hess!r}')
    elif hess is not None:
        if not is_operator(hess):
            return HessianMatrix(_with_args(hess, "hess", args))
        constant = as_operator(hess, "hess", shape)
        return HessianMatrix(lambda _: constant)

    products = None if hessp is None else HessianProducts(_with_args(hessp, "hessp", args))
    if sparsity is None:
        return products or DifferencedProducts(objective)
    pattern = as_csr(sparsity, "hess_sparsity")
    if pattern.shape != shape:
        raise ValueError(f"hess_sparsity must have shape {shape}, got shape {pattern.shape}")
    return ColoredHessian(objective, pattern, products)
