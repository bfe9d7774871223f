"""A covariance B is given by a square root L of any width, with B = LLᵀ."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import splu

from largeopt.linalg.arrays import Vector, finite_vector
from largeopt.linalg.composite.complex_parts import as_real_operator
from largeopt.linalg.operators import (
    DenseOperator,
    DiagonalOperator,
    OpaqueOperator,
    Operator,
    SparseOperator,
    as_operator,
    has_entries,
)
from largeopt.linalg.spaces.space import Space
from largeopt.typing import Unchecked

ROUGH_PROBES = 20
INVERTIBLE = "a matern_prior, positive standard deviations or a matrix"

Map = Callable[[Vector], Unchecked]


class Root(OpaqueOperator):
    """One that may know the diagonal of B, and its own inverse."""

    def __init__(
        self,
        shape: tuple[int, int],
        product: Map,
        transposed_product: Map,
        variances: Vector | None = None,
        inverse: Operator | None = None,
    ) -> None:
        super().__init__(shape, "the root of a covariance", product, transposed_product)
        self.variances, self.inverse = variances, inverse


class Covariance(Operator):
    """The covariance itself as an operator, with its `sqrt` and its `inverse`."""

    def __init__(self, sqrt: Root) -> None:
        super().__init__((sqrt.shape[0], sqrt.shape[0]))
        self.sqrt = sqrt

    @property
    def inverse(self) -> Operator:
        assert self.sqrt.inverse is not None
        return precision(self.sqrt.inverse)

    def apply(self, x: Vector, out: Vector) -> None:
        self.sqrt.apply(self.sqrt.transposed_times(x), out)

    def _adjoint(self) -> Operator:
        return self


def precision(whitening: Operator) -> Operator:
    """B⁻¹ = WᵀW, for W = L⁻¹. It is applied in two steps, which loses fewer digits."""
    size = whitening.shape[1]
    return OpaqueOperator(
        (size, size), "an inverse", lambda x: whitening.transposed_times(whitening.times(x))
    )


def as_root(value: Unchecked, name: str, size: int) -> Operator:
    """A matrix or an operator, a `Covariance`, or standard deviations."""
    if isinstance(value, Covariance):
        value = value.sqrt
    if not hasattr(value, "matvec") and np.ndim(value) < 2:
        deviations = finite_vector(value, name, size if np.size(value) > 1 else 1)
        return DiagonalOperator(deviations * np.ones(size))
    root = as_operator(value, name)
    if root.shape[0] != size:
        raise ValueError(
            f"{name} must have {size} rows, one for each unknown, got shape {root.shape}"
        )
    return root


def known_variances(root: Operator) -> Vector | None:
    """The diagonal of LLᵀ, if it takes no products."""
    if isinstance(root, DenseOperator):
        return np.asarray(np.einsum("ij,ij->i", root.matrix, root.matrix))
    if (entries := root.entries()) is not None:
        return np.asarray(entries.multiply(entries).sum(axis=1))
    return getattr(root, "variances", None)


def on_both_parts(root: Operator) -> Operator:
    """For complex unknowns, whose real and imaginary parts each have this prior."""
    if has_entries(root):
        return as_real_operator(root.matrix, "prior", True, True)
    both, inverse = (
        each and as_real_operator(each, "prior", True, True) for each in (root, inverse_of(root))
    )
    assert both
    variances = None if (own := known_variances(root)) is None else np.tile(own, 2)
    return Root(both.shape, both.times, both.transposed_times, variances, inverse)


def rough_variances(root: Operator, columns: Space) -> Vector:
    """Good enough for scales."""
    if (known := known_variances(root)) is not None:
        return known
    images = (root.times(np.sign(columns.random(seed))) for seed in range(ROUGH_PROBES))
    return np.asarray(sum(map(np.square, images)) / ROUGH_PROBES)


def inverse_of(root: Operator) -> Operator | None:
    """A W with WᵀW = B⁻¹, if B is not singular and L is more than its products."""
    if isinstance(root, DiagonalOperator):
        return DiagonalOperator(1 / root.weights) if root.weights.all() else None
    with suppress(RuntimeError, np.linalg.LinAlgError):
        if isinstance(root, DenseOperator):
            triangle = np.asarray(np.linalg.qr(root.matrix.T, mode="r"))
            return DenseOperator(np.linalg.inv(triangle.T))
        if isinstance(root, SparseOperator) and root.shape[0] == root.shape[1]:
            lu = splu(root.matrix.tocsc())
            return OpaqueOperator(root.shape, "an inverse", lu.solve, lambda y: lu.solve(y, "T"))
    return root.inverse if isinstance(root, Root) else None
