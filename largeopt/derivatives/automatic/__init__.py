"""Automatic differentiation, by JAX or PyTorch, always in double precision."""

from collections.abc import Callable
from typing import Any

from largeopt.derivatives.automatic.by_jax import ByJax
from largeopt.derivatives.automatic.by_torch import ByTorch
from largeopt.derivatives.automatic.differentiated import Differentiated, Library
from largeopt.linalg.box import Box

LIBRARIES: dict[str, Callable[[Callable[[Any], Any], str], Library]] = {
    "jax": ByJax,
    "torch": ByTorch,
}


def is_automatic(value: object) -> bool:
    return isinstance(value, str) and value.lower() in LIBRARIES


def differentiated(
    library: object, function: Callable[[Any], Any], name: str, pattern: Any = None,
    box: Box | None = None,
) -> Differentiated:  # fmt: skip
    return Differentiated(LIBRARIES[str(library).lower()](function, name), name, pattern, box)
