"""What every test problem offers."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from largeopt.linalg.arrays import Vector
from largeopt.typing import Unchecked


@dataclass(frozen=True, kw_only=True)
class Example:
    """A test problem for `largeopt.minimize`.

    Its methods `fun` and `grad` give the two parts of `fun_and_grad` alone.

    Parameters
    ----------
    name : str
        What it is.
    x0 : ndarray
        The start.
    fun_and_grad : callable
        The objective, for `jac=True`.
    hess : callable
        It returns the Hessian as a sparse matrix.
    shape : tuple of int
        The grid on which x lives.
    bounds : Bounds, optional
        Any bounds.
    constraints : tuple, optional
        Any constraints.

    Examples
    --------
    >>> import largeopt as lo
    >>> p = lo.problems.obstacle(20)
    >>> p.x0.reshape(p.shape).shape
    (20, 20)
    """

    name: str
    x0: Vector
    fun_and_grad: Callable[[Vector], tuple[float, Vector]]
    hess: Callable[[Vector], Unchecked]
    shape: tuple[int, ...]
    bounds: Any = None
    constraints: tuple[Any, ...] = ()

    def fun(self, x: Vector) -> float:
        return self.fun_and_grad(x)[0]

    def grad(self, x: Vector) -> Vector:
        return self.fun_and_grad(x)[1]


@dataclass(frozen=True, kw_only=True)
class FitExample:
    """A test problem for `largeopt.least_squares`.

    Parameters
    ----------
    name : str
        What it is.
    x0 : ndarray
        The start.
    residuals, jac : callable
        The residuals and their Jacobian.
    truth : ndarray, optional
        The x from which the data were made.
    noise_level : float, optional
        The norm of the noise in the data.

    Examples
    --------
    >>> import largeopt as lo
    >>> p = lo.problems.damped_wave()
    >>> bool(abs(lo.least_squares(p.residuals, p.x0, p.jac).x - p.truth).max() < 0.1)
    True
    """

    name: str
    x0: Vector
    residuals: Callable[[Vector], Vector]
    jac: Callable[[Vector], Unchecked]
    truth: Vector | None = None
    noise_level: float | None = None


def require_size(value: object, name: str, least: int = 1) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
