"""The covariance R of an observation's errors. Both of its operators are zero on missing values."""

import math
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.polynomial import Chebyshev

from largeopt.gaussian.roots import Covariance
from largeopt.linalg.arrays import Mask, Matrix, Vector, as_real
from largeopt.linalg.direct.definite import DenseInverse
from largeopt.linalg.krylov.lanczos import lanczos
from largeopt.linalg.operators import (
    DenseOperator,
    DiagonalOperator,
    OpaqueOperator,
    Operator,
    SparseOperator,
    as_operator,
)
from largeopt.linalg.precond.inverse import IterativeInverse, not_definite
from largeopt.linalg.spaces.space import Space
from largeopt.typing import Unchecked

MOST_DENSE = 500  # values, up to which any R is made dense
ACCURACY, WHITENING_ACCURACY = 1e-12, 1e-8
SETTLED = 0.99  # The least Ritz value has settled if it keeps this share of itself.


class Errors(Protocol):
    @property
    def precision(self) -> Operator:
        """R⁻¹."""

    @property
    def whitening(self) -> Operator:
        """A W with WᵀW = R⁻¹, which keeps each value as near to itself as any can."""


def as_errors(variance: Unchecked, name: str, is_seen: Mask) -> Errors:
    size, is_matrix = is_seen.size, hasattr(variance, "matvec") or sp.issparse(variance)
    if not is_matrix:
        variance = as_real(variance, f"the variance of {name}")
        if variance.size in (1, size):
            return _Independent(np.where(is_seen, variance.ravel(), np.inf), name)
        if variance.shape != (size, size):
            raise ValueError(f"{name} has {size} values but {variance.size} variances")
    name = f"the variance of {name}"
    covariance = as_operator(variance, name, (size, size))
    if not is_seen.any():
        return _Independent(np.full(size, np.inf), name)
    if isinstance(covariance, DenseOperator):
        return _Dense(covariance.matrix, name, is_seen)
    if size <= MOST_DENSE:
        return _Dense(np.array([covariance.times(unit) for unit in np.eye(size)]), name, is_seen)
    return _Large(covariance, name, is_seen)


class _Independent:
    def __init__(self, variances: Vector, name: str) -> None:
        if not (variances > 0).all():
            raise ValueError(f"{name} must have finite values, or NaN, and positive variances")
        self.precision = DiagonalOperator(1 / variances)

    @cached_property
    def whitening(self) -> Operator:
        return DiagonalOperator(np.sqrt(self.precision.weights))


class _Dense:
    def __init__(self, matrix: Matrix, name: str, is_seen: Mask) -> None:
        self.is_seen, self.matrix = is_seen, matrix[np.ix_(is_seen, is_seen)]
        lower, failed = scipy.linalg.lapack.dpotrf(self.matrix, lower=True)
        self.deviations = np.sqrt(np.abs(self.matrix.diagonal()))
        allowed = 1e-6 * np.outer(self.deviations, self.deviations)
        if failed or not (np.abs(self.matrix - self.matrix.T) <= allowed).all():
            raise not_definite(name)
        self.precision = DenseInverse(lower, is_seen)

    @cached_property
    def whitening(self) -> Operator:
        values, vectors = np.linalg.eigh(self.matrix / np.outer(self.deviations, self.deviations))
        whole = np.zeros(self.precision.shape)
        inverse_root = vectors / np.sqrt(np.abs(values)) @ vectors.T
        whole[np.ix_(self.is_seen, self.is_seen)] = inverse_root / self.deviations
        return DenseOperator(whole)


class _Large:
    """It works with the correlations of the values that were seen."""

    def __init__(self, covariance: Operator, name: str, is_seen: Mask) -> None:
        variances, self.name = covariance.diagonal(), name
        variances = np.ones(is_seen.size) if variances is None else variances
        if not (variances[is_seen] > 0).all():
            raise not_definite(name)
        picking = sp.eye_array(is_seen.size, format="csr")[is_seen]
        self.scaling = scaling = sp.diags_array(variances[is_seen] ** -0.5) @ picking
        self.space = space = Space(scaling.shape[0])
        self.correlation: Operator = OpaqueOperator(
            (space.size, space.size), name, lambda y: scaling @ covariance.times(y @ scaling)
        )
        if (entries := covariance.entries()) is not None:
            self.correlation = SparseOperator(sp.csr_array(scaling @ entries @ scaling.T))
        u, v = space.random(0), space.random(1)
        image = self.correlation.times(u)
        if not abs(v @ image - u @ self.correlation.times(v)) <= 1e-6 * np.linalg.norm(image):
            raise not_definite(name)
        inverse = IterativeInverse(self.correlation, name, ACCURACY)
        self.precision: Operator = OpaqueOperator(
            covariance.shape, name, lambda r: inverse.times(scaling @ r) @ scaling
        )
        if isinstance(covariance, Covariance) and is_seen.all():
            self.precision = covariance.inverse

    @cached_property
    def whitening(self) -> Operator:
        """By a polynomial that is close to 1/√t on the spectrum."""
        low, high = self._spectrum()
        degree = math.ceil(math.sqrt(high / low) * -math.log(WHITENING_ACCURACY) / 2)
        weights = Chebyshev.interpolate(lambda t: t**-0.5, degree, [low, high]).coef

        def inverse_root(y: Vector) -> Vector:
            """Clenshaw's recurrence."""
            now, before = np.zeros((2, y.size))
            for k in range(degree, -1, -1):
                mapped = (2 * self.correlation.times(now) - (high + low) * now) / (high - low)
                now, before = weights[k] * y + (2 if k else 1) * mapped - before, now
            return np.asarray(now)

        return OpaqueOperator(
            self.scaling.shape,
            self.name,
            lambda r: inverse_root(self.scaling @ r),
            lambda z: inverse_root(z) @ self.scaling,
        )

    def _spectrum(self) -> tuple[float, float]:
        """An interval that holds it."""
        lowest = [math.inf] * 8  # As many looks are twice the steps.
        for found in lanczos(self.space, self.correlation, 10 * self.space.size):
            lowest.append(found.ritz_values[0])
            if lowest[-1] <= 0:
                raise not_definite(self.name)
            if lowest[-1] > SETTLED * lowest[-9]:
                break
        return lowest[-1] / 2, 1.1 * found.ritz_values[-1]
