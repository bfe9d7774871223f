"""What was seen of a trajectory."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np
import scipy.sparse as sp

from largeopt.core.point import EvaluationFailed
from largeopt.derivatives.automatic import differentiated, is_automatic
from largeopt.linalg.arrays import Vector, as_real, as_vector
from largeopt.linalg.operators import Operator, as_operator, is_operator
from largeopt.typing import Unchecked


@dataclass(frozen=True)
class Observation:
    """`values` ≈ `operator`(state `time`), with independent errors. NaN marks a missing value.

    The operator is a matrix or `LinearOperator`, integer indices into the state, None for all of
    it, or a function. A function needs `jac`: a function that returns its Jacobian, "jax" or
    "torch".
    `variance` is one number, or one for each value.
    """

    time: int
    values: Unchecked
    operator: Unchecked = None
    variance: Unchecked = 1.0
    jac: Unchecked = field(default=None, kw_only=True)


class Misfit:
    """One observation, checked. `weights` are the inverse variances, and zero if missing."""

    time: int
    name: str
    shape: tuple[int, int]
    values: Vector
    weights: Vector
    _predict: Callable[[Vector], Unchecked]
    _jacobian: Callable[[Vector], Unchecked]

    def __init__(self, seen: Observation, name: str, size: int) -> None:
        if not isinstance(seen, Observation):
            raise TypeError(f"{name} must be an Observation, got {type(seen).__name__}")
        if not isinstance(seen.time, Integral) or int(seen.time) < 0:
            raise ValueError(f"the time of {name} must be a whole number from 0, got {seen.time!r}")
        values = as_real(np.ma.filled(np.ma.asarray(seen.values, float), np.nan), name).ravel()
        variance = as_real(seen.variance, f"the variance of {name}").ravel()
        if variance.size not in (1, values.size):
            raise ValueError(f"{name} has {values.size} values but {variance.size} variances")
        variance = np.where(np.isnan(values), np.inf, variance)
        if np.isinf(values).any() or not (variance > 0).all():
            raise ValueError(f"{name} must have finite values, or NaN, and positive variances")
        self.time, self.name, self.shape = int(seen.time), name, (values.size, size)
        self.values, self.weights = np.nan_to_num(values), 1 / variance
        self._predict, self._jacobian = self._operator(seen)

    def _operator(
        self, seen: Observation
    ) -> tuple[Callable[[Vector], Unchecked], Callable[[Vector], Unchecked]]:
        given, name = seen.operator, f"the operator of {self.name}"
        if not is_operator(given):
            if is_automatic(seen.jac):
                derived = differentiated(seen.jac, given, name)
                return derived.values, derived.jacobian
            if not callable(seen.jac):
                raise TypeError(
                    f'{name} is a function, so it needs jac: a function, "jax" or "torch"'
                )
            return given, seen.jac
        every = np.arange(self.shape[1])
        given = [given] if isinstance(given, Integral) else given
        if isinstance(given, list | tuple | range | np.ndarray) and np.ndim(given) == 1:
            if len(given) == 0:
                given = sp.csr_array((0, every.size))
            elif np.asarray(given).dtype.kind == "f":
                given = np.atleast_2d(given)
            else:
                try:
                    given = sp.eye_array(every.size, format="csr")[every[np.asarray(given)]]
                except IndexError as error:
                    raise ValueError(f"{name} is outside the state: {error}") from None
        matrix = as_operator(sp.eye_array(every.size) if given is None else given, name, self.shape)
        return matrix.times, lambda _: matrix

    def residual(self, x: Vector) -> Vector:
        predicted = as_vector(
            self._predict(x.copy()), f"the prediction of {self.name}", self.shape[0]
        )
        residual = np.where(self.weights > 0, predicted - self.values, 0.0)
        if not np.isfinite(residual).all():
            raise EvaluationFailed(f"the prediction of {self.name} is not finite")
        return residual

    def jacobian(self, x: Vector) -> Operator:
        return as_operator(self._jacobian(x.copy()), f"the Jacobian of {self.name}", self.shape)
