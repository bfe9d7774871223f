"""What was seen of a trajectory."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np

from largeopt.adjoint.errors import Errors, as_errors
from largeopt.adjoint.indices import as_matrix
from largeopt.core.point import EvaluationFailed
from largeopt.derivatives.automatic import differentiated, is_automatic
from largeopt.linalg.arrays import Mask, Vector, as_real, as_vector, inner
from largeopt.linalg.operators import DiagonalOperator, Operator, as_operator, is_operator
from largeopt.lsq.losses import Loss
from largeopt.typing import Unchecked, UserFunction


@dataclass(frozen=True)
class Observation:
    """What was measured of the state at one time.

    Parameters
    ----------
    time : int
        The step at which it was measured, counted from 0.
    values : array_like or xarray field
        The measurements. NaN marks a missing one. A field whose coordinates lie on the background's
        grid needs no operator.
    operator : index, matrix, LinearOperator or callable, optional
        What gives the values from the state. By default they are the whole state. A tuple such as
        (rows, columns), a slice or a mask picks them as in `state[...]`. An integer, or a list or
        an array of integers, counts through the flattened state, and a matrix acts on that too.
    variance : float, array_like, matrix or LinearOperator, optional
        The variance of all the errors, or of each, or their covariance R. Pass the same object to
        observations that share a covariance, and it is factored once.
    jac : callable or str, optional
        If the operator is a function, one that returns its Jacobian, or "jax" or "torch".

    Examples
    --------
    One cell of a grid is measured as 4, with as much doubt as the background of 0 has.

    >>> import largeopt as lo
    >>> import numpy as np
    >>> seen = lo.Observation(0, [4.0], ([0], [1]), variance=1.0)
    >>> print(lo.fourdvar(None, np.zeros((2, 2)), 1.0, seen).x.round(6))
    [[0. 2.]
     [0. 0.]]
    """

    time: int
    values: Unchecked
    operator: Unchecked = None
    variance: Unchecked = 1.0
    jac: Unchecked = field(default=None, kw_only=True)


class SharedErrors:
    """Observations that have one covariance, and the same values missing, share its factor."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, bytes], tuple[object, Errors]] = {}

    def of(self, variance: Unchecked, name: str, is_seen: Mask) -> Errors:
        if (key := (id(variance), is_seen.tobytes())) not in self._known:
            self._known[key] = (
                variance,
                as_errors(variance, name, is_seen),
            )  # It keeps the id in use.
        return self._known[key][1]


class Misfit:
    """One observation, checked, of a state that its functions see in `state_shape`."""

    time: int
    name: str
    shape: tuple[int, int]
    state_shape: tuple[int, ...]
    values: Vector
    is_seen: Mask
    errors: Errors
    loss: Loss | None
    _predict: Callable[[Vector], Unchecked]
    _jacobian: Callable[[Vector], Unchecked]

    def __init__(
        self,
        seen: Observation,
        name: str,
        state_shape: tuple[int, ...],
        loss: Loss | None,
        shared: SharedErrors,
    ) -> None:
        if not isinstance(seen.time, Integral) or int(seen.time) < 0:
            raise ValueError(f"the time of {name} must be a whole number from 0, got {seen.time!r}")
        values = as_real(np.ma.getdata(seen.values), name)
        values = np.where(np.ma.getmask(np.ma.asarray(seen.values)), np.nan, values).ravel()
        if np.isinf(values).any():
            raise ValueError(f"{name} must have finite values, or NaN, and positive variances")
        self.time, self.name, self.loss = int(seen.time), name, loss
        self.state_shape, self.shape = state_shape, (values.size, math.prod(state_shape))
        self.values, self.is_seen = np.nan_to_num(values), ~np.isnan(values)
        self.errors = shared.of(seen.variance, name, self.is_seen)
        if isinstance(self.errors.precision, DiagonalOperator):
            self.is_seen = self.errors.precision.weights > 0
        self._predict, self._jacobian = self._operator(seen)

    def _operator(
        self, seen: Observation
    ) -> tuple[Callable[[Vector], Unchecked], Callable[[Vector], Unchecked]]:
        given, name = seen.operator, f"the operator of {self.name}"
        if not is_operator(given):
            if is_automatic(seen.jac):
                derived = differentiated(seen.jac, self._on_vectors(given), name)
                return derived.values, derived.jacobian
            if not callable(seen.jac):
                raise TypeError(
                    f'{name} is a function, so it needs jac: a function, "jax" or "torch"'
                )
            return self._on_vectors(given), self._on_vectors(seen.jac)
        given = as_matrix(given, name, self.state_shape, np.shape(seen.values))
        matrix = as_operator(given, name, self.shape)
        return matrix.times, lambda _: matrix

    def _on_vectors(self, function: UserFunction) -> UserFunction:
        return lambda x: function(x.reshape(self.state_shape))

    def residual(self, x: Vector) -> Vector:
        name = f"the prediction of {self.name}"
        predicted = as_vector(as_real(self._predict(x.copy()), name).ravel(), name, self.shape[0])
        residual = np.where(self.is_seen, predicted - self.values, 0.0)
        if not np.isfinite(residual).all():
            raise EvaluationFailed(f"{name} is not finite")
        return residual

    def jacobian(self, x: Vector) -> Operator:
        return as_operator(self._jacobian(x.copy()), f"the Jacobian of {self.name}", self.shape)

    def cost_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        residual = self.residual(x)
        if self.loss is None:
            force = self.errors.precision.times(residual)
            cost = inner(residual, force) / 2
        else:
            terms = self.loss.terms(white := self.errors.whitening.times(residual))
            cost, force = terms.cost, self.errors.whitening.transposed_times(terms.weights * white)
        return cost, self.jacobian(x).transposed_times(force)

    def weighted(self, x: Vector, change: Vector) -> Vector:
        """R⁻¹ times a change of the prediction. A loss takes weight from the outliers at x."""
        if self.loss is None:
            return self.errors.precision.times(change)
        whitening = self.errors.whitening
        weights = self.loss.terms(whitening.times(self.residual(x))).weights
        return whitening.transposed_times(weights * whitening.times(change))
