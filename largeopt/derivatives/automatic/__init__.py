"""Automatic differentiation, by JAX or PyTorch, always in double precision."""

from collections.abc import Callable
from typing import Any

from largeopt.derivatives.automatic.by_jax import ByJax
from largeopt.derivatives.automatic.by_torch import ByTorch
from largeopt.derivatives.automatic.differentiated import Differentiated, Library
from largeopt.linalg.spaces.box import Box
from largeopt.typing import SparseMatrix, Unchecked

LIBRARIES: dict[str, Callable[[Callable[[Any], Unchecked], str], Library]] = {
    "jax": ByJax,
    "torch": ByTorch,
}


def is_automatic(value: object) -> bool:
    return isinstance(value, str) and value.lower() in LIBRARIES


def differentiated(
    library: object,
    function: Callable[[Any], Unchecked],
    name: str,
    pattern: SparseMatrix = None,
    box: Box | None = None,
) -> Differentiated:
    return Differentiated(LIBRARIES[str(library).lower()](function, name), name, pattern, box)
