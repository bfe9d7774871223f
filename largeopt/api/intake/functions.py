"""The intake for the user's functions, and for the patterns of their derivatives."""

from collections.abc import Callable, Mapping

import numpy as np

from largeopt.derivatives.automatic import LIBRARIES
from largeopt.derivatives.differences import SCHEMES, DifferencedJacobian, Differences
from largeopt.linalg.arrays import Vector, finite_vector
from largeopt.linalg.operators import is_operator
from largeopt.linalg.spaces.box import Box
from largeopt.linalg.sparse.matrices import as_csr
from largeopt.typing import Unchecked, UserFunction

Arguments = tuple[Unchecked, ...]


def unpacked(args: Unchecked) -> Arguments:
    """Where SciPy writes `*args`, any sequence will do."""
    return tuple(args) if np.iterable(args) else (args,)


def as_args(args: Unchecked) -> Arguments:
    return args if isinstance(args, tuple) else (args,)


def with_args(
    function: object, name: str, args: Arguments, kwargs: Mapping[str, Unchecked] | None = None
) -> UserFunction:
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}")
    if not (args or kwargs):
        return function
    return lambda *vectors: function(*vectors, *args, **(kwargs or {}))


def as_pattern(sparsity: object, name: str) -> Unchecked | None:
    if sparsity is None:
        return None
    pattern = as_csr(sparsity, name).copy()
    pattern.sum_duplicates()
    return pattern


def as_jacobian(
    jac: Unchecked,
    sparsity: object,
    step: object,
    bind: Callable[[object, str], UserFunction],
    x0: Vector,
    box: Box | None,
) -> Callable[[Vector], Unchecked] | DifferencedJacobian:
    if not isinstance(jac, str | bool | None):
        return (lambda _: jac) if is_operator(jac) else bind(jac, "jac")
    if jac is not None and jac not in SCHEMES:
        schemes = ", ".join(f'"{scheme}"' for scheme in (*SCHEMES, *LIBRARIES))
        raise ValueError(f"jac must be a function, a matrix or one of {schemes}; got {jac!r}")
    pattern = as_pattern(sparsity, "jac_sparsity")
    relative = as_difference_step(step, "diff_step", x0.size)
    return DifferencedJacobian(Differences(jac or "2-point", None, relative), pattern, x0, box)


def as_difference_step(step: Unchecked, name: str, size: int) -> Vector | None:
    if step is None:
        return None
    return np.abs(finite_vector(step, name, size if np.size(step) > 1 else 1))
