"""What every problem of the gallery offers."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from largeopt.linalg.arrays import Vector
from largeopt.typing import Unchecked


@dataclass(frozen=True, kw_only=True)
class Example:
    """Its fields are arguments of `minimize`, with `jac=True` for `fun_and_grad`."""

    name: str
    x0: Vector
    fun_and_grad: Callable[[Vector], tuple[float, Vector]]
    hess: Callable[[Vector], Unchecked]  # returns a sparse matrix
    shape: tuple[int, ...]  # of the grid on which x lives
    bounds: Any = None  # a `Bounds`
    constraints: tuple[Any, ...] = ()

    def fun(self, x: Vector) -> float:
        return self.fun_and_grad(x)[0]

    def grad(self, x: Vector) -> Vector:
        return self.fun_and_grad(x)[1]


@dataclass(frozen=True, kw_only=True)
class FitExample:
    """Solve it with `least_squares(p.residuals, p.x0, jac=p.jac)`."""

    name: str
    x0: Vector
    residuals: Callable[[Vector], Vector]
    jac: Callable[[Vector], Unchecked]
    truth: Vector | None = None  # from which the data were made
    noise_level: float | None = None  # the norm of the noise in the data


def require_size(value: object, name: str, least: int = 1) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
