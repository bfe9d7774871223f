"""The Laplace approximation of a posterior, as an update of low rank to the prior.

With the prior covariance LLᵀ and the Hessian H of the misfit, let LᵀHL ≈ VΛVᵀ. The covariance is
then L(I − VDVᵀ)Lᵀ, where D = Λ/(1 + Λ) (Flath and others 2011).
"""

import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from largeopt.core.settings import as_whole
from largeopt.gaussian.low_rank import Eigenpairs, leading_eigenpairs
from largeopt.gaussian.roots import known_variances
from largeopt.linalg.arrays import Indices, Vector, finite_vector
from largeopt.linalg.composite.complex_parts import as_real_operator, from_parts
from largeopt.linalg.operators import OpaqueOperator, Operator, as_operator
from largeopt.typing import Unchecked

MOST_EXACT, PROBES = 3000, 100  # products with L, for the variances that the data leave alone
CANCELLED = 1e-3  # With less of a known variance left, its own error would show.
SAMPLED = (
    f"These variances come from {PROBES} samples, so each has a standard error of up to "
    f"{(2 / PROBES) ** 0.5:.0%}. variance_of gives any of them exactly."
)


class Layout(Protocol):
    """How the user sees a vector."""

    parts: int  # of each entry: 2 if they are complex

    def shown(self, x: Vector, /) -> Unchecked: ...

    def flat(self, value: Unchecked, /) -> Unchecked: ...

    def stacked(self, rows: Unchecked, axis: str, labels: Unchecked = None, /) -> Unchecked: ...


class Flat:
    parts = 1

    def shown(self, x: Vector) -> Vector:
        return x

    def flat(self, value: Unchecked) -> Unchecked:
        return value

    def stacked(self, rows: Unchecked, axis: str, labels: Unchecked = None) -> Unchecked:
        return rows


class Posterior(Operator):
    """The uncertainty of an estimate, as a Gaussian around it. `posterior=True` asks for one.

    As a `LinearOperator` it is the covariance. For complex unknowns that acts on all the real parts
    and then the imaginary ones, and a variance is that of the real part plus i times that of the
    imaginary part.

    One from `fourdvar` also has `at(time)`, the posterior of a later state in the window, and
    `parameters`, that of the parameters. Their samples with one seed are joint.

    Attributes
    ----------
    mean, variances, std : ndarray
        For each unknown. A 95% interval is the mean ± 1.96 `std`.
    eigenvalues : ndarray
        How many times more the data tell than the prior, in each direction that they inform.
    rank : int
        The number of those directions.

    Examples
    --------
    A prior with a variance of 1 and a measurement with a variance of 1 leave half of that.

    >>> import largeopt as lo
    >>> seen = lo.Observation(0, [4.0], [0])
    >>> posterior = lo.fourdvar(None, [0.0, 0.0], 1.0, seen, posterior=True).posterior
    >>> print(posterior.variances.round(6), round(posterior.variance_of([1, 1]), 6))
    [0.5 1. ] 1.5
    >>> posterior.samples(100, seed=0).shape
    (100, 2)
    """

    def __init__(
        self, mean: Vector, root: Operator, pairs: Eigenpairs, layout: Layout | None = None
    ) -> None:
        super().__init__((mean.size, mean.size))
        self._mean, self._root, self._pairs, self._layout = mean, root, pairs, layout or Flat()

    @property
    def mean(self) -> Unchecked:
        return self._layout.shown(self._mean.copy())

    @property
    def variances(self) -> Unchecked:
        shown = self._layout.shown(self._variances.copy())
        return shown.drop_attrs() if hasattr(shown, "drop_attrs") else shown  # Its units differ.

    @property
    def std(self) -> Unchecked:
        return self._layout.shown(np.sqrt(self._variances))

    @property
    def eigenvalues(self) -> Vector:
        return self._pairs.values.copy()

    @property
    def rank(self) -> int:
        return self._pairs.values.size

    def samples(self, count: int, seed: int | np.random.Generator | None = None) -> Unchecked:
        """Draws possible values of the unknowns.

        Parameters
        ----------
        count : int
            How many to draw.
        seed : int or Generator, optional
            Give it to get the same draws again.

        Returns
        -------
        ndarray
            The draws, along a new first axis.
        """
        rng, rows = np.random.default_rng(seed), np.empty((as_whole(count, "count"), self.shape[0]))
        for row in rows:
            row[:] = self._mean + self._root.times(self._shrunk(rng.normal(size=self._width)))
        return self._layout.stacked(rows, "sample")

    def variance_of(self, quantity: Unchecked) -> Unchecked:
        """Gives the variance of a linear quantity, such as a mean or a total.

        Parameters
        ----------
        quantity : array_like, matrix or LinearOperator
            Weights c, for the quantity c·x, or a matrix C, for each entry of Cx.

        Returns
        -------
        float or ndarray
            The variance, or one for each row of C.
        """
        size, is_array = self.shape[0], not (hasattr(quantity, "matvec") or sp.issparse(quantity))
        if self._layout.parts == 2:
            is_one = is_array and np.shape(quantity) == np.shape(self.mean)
            rows = np.ravel(quantity) if is_one else quantity
            variances = from_parts(self._of_rows(as_real_operator(rows, "quantity", True, True)))
            return variances[0] if is_one else variances
        if is_array and np.ndim(quantity := self._layout.flat(quantity)) < 2:
            return self._variance_along(finite_vector(quantity, "quantity", size))
        return self._of_rows(as_operator(quantity, "quantity"))

    def _of_rows(self, rows: Operator) -> Vector:
        if rows.shape[1] != self.shape[0]:
            wanted, found = (each.shape[1] // self._layout.parts for each in (self, rows))
            raise ValueError(f"quantity must have {wanted} columns, got {found}")
        units = _units(rows.shape[0])
        return np.array([self._variance_along(rows.transposed_times(unit)) for unit in units])

    def variances_at(self, wanted: Indices) -> Vector:
        """Of these entries of the flattened unknowns."""
        return self._variances[wanted]

    def apply(self, x: Vector, out: Vector) -> None:
        self._root.apply(self._shrunk(self._shrunk(self._root.transposed_times(x))), out)

    def _adjoint(self) -> Operator:
        return self

    @property
    def _width(self) -> int:
        return int(self._root.shape[1])

    def _shrunk(self, v: Vector) -> Vector:
        """√(I − VDVᵀ) v."""
        values, vectors = self._pairs
        return np.asarray(v + ((vectors @ v) * (1 / np.sqrt(1 + values) - 1)) @ vectors)

    def _variance_along(self, weights: Vector) -> float:
        return float(np.square(self._shrunk(self._root.transposed_times(weights))).sum())

    @cached_property
    def _variances(self) -> Vector:
        """The parts along V and across it."""
        size, prior = self.shape[0], known_variances(self._root)
        if prior is None and size <= min(self._width, MOST_EXACT):
            return np.array([self._variance_along(unit) for unit in _units(size)])
        informed, before = np.zeros((2, size))
        for value, vector in zip(*self._pairs, strict=True):
            squares = np.square(self._root.times(vector))
            informed, before = informed + squares / (1 + value), before + squares
        if prior is None:
            if self._width > MOST_EXACT:
                warnings.warn(SAMPLED, RuntimeWarning, stacklevel=4)
            return np.asarray(informed + self._uninformed())
        left = np.maximum(prior - before, 0.0)
        if (is_lost := informed + left < CANCELLED * prior).any():
            left[is_lost] = self._uninformed()[is_lost]
        return np.asarray(informed + left)

    def _uninformed(self) -> Vector:
        vectors, rng = self._pairs.vectors, np.random.default_rng(0)
        is_exact = self._width <= MOST_EXACT
        draws = (rng.choice([-1, 1], self._width) / PROBES**0.5 for _ in range(PROBES))
        total = np.zeros(self.shape[0])
        for z in _units(self._width) if is_exact else draws:
            total += np.square(self._root.times(z - (vectors @ z) @ vectors))
        return total


def laplace(
    mean: Vector, root: Operator, hessp: Callable[[Vector], Vector], layout: Layout | None = None
) -> Posterior:
    """From products with the Hessian of the misfit."""
    information = OpaqueOperator(
        (root.shape[1], root.shape[1]),
        "the Hessian",
        lambda v: root.transposed_times(hessp(root.times(v))),
    )
    return Posterior(mean, root, leading_eigenpairs(information), layout)


def _units(size: int) -> Iterator[Vector]:
    return (np.eye(1, size, k)[0] for k in range(size))
