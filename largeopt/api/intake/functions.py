"""The intake for the user's functions, and for the patterns of their derivatives."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from largeopt.api.intake.options import Options
from largeopt.core.distributed import SharedObjective
from largeopt.core.limits import Limits
from largeopt.core.objective import Objective
from largeopt.core.problem import Hessian
from largeopt.derivatives.automatic import LIBRARIES, differentiated, is_automatic
from largeopt.derivatives.differences import SCHEMES, Differences
from largeopt.derivatives.gradients import DifferencedObjective
from largeopt.derivatives.hessians import (
    ColoredHessian,
    DifferencedProducts,
    HessianMatrix,
    HessianProducts,
)
from largeopt.derivatives.jacobians import DifferencedJacobian
from largeopt.linalg.arrays import Vector, finite_vector
from largeopt.linalg.box import Box
from largeopt.linalg.matrices import as_csr
from largeopt.linalg.operators import as_operator, is_operator, opaque
from largeopt.linalg.space import Space

Arguments = tuple[Any, ...]


def unpacked(args: Any) -> Arguments:
    """Where SciPy writes `*args`, any sequence will do."""
    return tuple(args) if np.iterable(args) else (args,)


def as_args(args: Any) -> Arguments:
    return args if isinstance(args, tuple) else (args,)


def with_args(
    function: object, name: str, args: Arguments, kwargs: Mapping[str, Any] | None = None
) -> Callable[..., Any]:
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}")
    if not (args or kwargs):
        return function
    return lambda *vectors: function(*vectors, *args, **(kwargs or {}))


def as_objective(
    fun: object,
    jac: object,
    args: Arguments,
    x0: Vector,
    space: Space,
    limits: Limits,
    box: Box | None,
    options: Options,
) -> Objective:
    value = with_args(fun, "fun", args)
    steps = [
        _difference_step(options.raw(key), f'options["{key}"]', x0.size)
        for key in ("eps", "finite_diff_rel_step")
    ]
    exact = SharedObjective if space.ranks.is_shared else Objective
    if callable(jac):
        return exact(value, with_args(jac, "jac", args), space, limits, box)
    if isinstance(jac, bool | np.bool_ | None):
        if jac:
            return exact(value, None, space, limits, box)
        jac = "2-point"
    if not (isinstance(jac, str) and jac in SCHEMES):
        schemes = ", ".join(f'"{scheme}"' for scheme in (*SCHEMES, *LIBRARIES))
        raise ValueError(f"jac must be a function, True, None or one of {schemes}; got {jac!r}")
    return DifferencedObjective(value, Differences(jac, *steps), x0, space, limits, box)


def as_pattern(sparsity: object, name: str) -> Any | None:
    if sparsity is None:
        return None
    pattern = as_csr(sparsity, name).copy()
    pattern.sum_duplicates()
    return pattern


def by_library(
    library: object, fun: object, args: Arguments, hess: Any, hessp: Any, box: Box | None = None,
    wants_matrix: bool = False,
) -> tuple[Any, Any, Any]:  # fmt: skip
    """`fun` with its gradient, and `hess` and `hessp` where the user has none of their own."""
    derived = differentiated(library, with_args(fun, "fun", args), "fun", box=box)
    hess, hessp = (None if is_automatic(given) else given for given in (hess, hessp))
    if hess is None and hessp is None:
        hess = (lambda x, *_: derived.hessian(x)) if wants_matrix else None
        hessp = None if wants_matrix else lambda x, p, *_: derived.hessp(x, p)
    return lambda x, *_: derived.value_and_gradient(x), hess, hessp


def as_jacobian(
    jac: Any,
    sparsity: object,
    step: object,
    bind: Callable[[object, str], Callable[..., Any]],
    x0: Vector,
    box: Box | None,
) -> Callable[[Vector], Any] | DifferencedJacobian:
    if not isinstance(jac, str | bool | None):
        return (lambda _: jac) if is_operator(jac) else bind(jac, "jac")
    if jac is not None and jac not in SCHEMES:
        schemes = ", ".join(f'"{scheme}"' for scheme in (*SCHEMES, *LIBRARIES))
        raise ValueError(f"jac must be a function, a matrix or one of {schemes}; got {jac!r}")
    pattern = as_pattern(sparsity, "jac_sparsity")
    relative = _difference_step(step, "diff_step", x0.size)
    return DifferencedJacobian(Differences(jac or "2-point", None, relative), pattern, x0, box)


def _difference_step(step: Any, name: str, size: int) -> Vector | None:
    if step is None:
        return None
    return np.abs(finite_vector(step, name, size if np.size(step) > 1 else 1))


def as_hessian(
    hess: object, hessp: object, sparsity: object, args: Arguments, objective: Objective
) -> Hessian:
    """As in SciPy, `hess` wins over `hessp`."""
    shape = objective.space.size, objective.space.size
    if isinstance(hess, str):
        if hess not in SCHEMES:
            raise ValueError(f'hess must be a function, a matrix or "2-point"; got {hess!r}')
    elif hess is not None:
        constant = as_operator(hess, "hess", shape) if is_operator(hess) else None
        at = with_args(hess, "hess", args) if constant is None else lambda _: constant
        if objective.space.ranks.is_shared:
            return HessianMatrix(lambda x: opaque(as_operator(at(x), "hess(x)", shape), "hess(x)"))
        return HessianMatrix(at)

    products = None if hessp is None else HessianProducts(with_args(hessp, "hessp", args))
    if sparsity is None:
        return products or DifferencedProducts(objective)
    pattern = as_csr(sparsity, "hess_sparsity")
    if pattern.shape != shape:
        raise ValueError(f"hess_sparsity must have shape {shape}, got shape {pattern.shape}")
    return ColoredHessian(objective, pattern, products)
