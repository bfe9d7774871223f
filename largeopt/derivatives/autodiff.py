"""Derivatives by JAX, compiled and in double precision whatever JAX's own setting."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from largeopt.core.extras import optional
from largeopt.linalg.arrays import Vector
from largeopt.linalg.coloring import color_columns
from largeopt.linalg.operators import OpaqueOperator

MOST_DENSE_COLUMNS, MOST_DENSE_ENTRIES = 500, 10_000_000


def is_jax(value: object) -> bool:
    return isinstance(value, str) and value.lower() == "jax"


def library() -> Any:
    return optional("jax", "jax")


def compiled(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    """It takes and returns NumPy arrays."""
    jax = library()
    jitted = jax.jit(function)

    def call(*arguments: Any) -> Any:
        try:
            with jax.enable_x64(True):
                return jax.tree.map(np.asarray, jitted(*arguments))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            cause = str(error).splitlines()[0]
            raise TypeError(
                f"JAX cannot trace {name}. Write it with jax.numpy, and with no `if` "
                f"on values: {cause}"
            ) from error

    return call


class Differentiated:
    """A function of x, and those of its derivatives that are asked for."""

    def __init__(self, function: Callable[[Any], Any], name: str, pattern: Any = None) -> None:
        jax, self.name, self.pattern = library(), name, pattern

        def vector(x: Any) -> Any:
            return jax.numpy.ravel(jax.numpy.asarray(function(x), dtype=float))

        def scalar(x: Any) -> Any:
            if (value := vector(x)).size != 1:
                raise ValueError(f"{name} must return a scalar, got {value.size} values")
            return value[0]

        def weighted_gradient(x: Any, weights: Any) -> Any:
            return jax.vjp(vector, x)[1](weights)[0]

        def weighted_hessp(x: Any, weights: Any, p: Any) -> Any:
            return jax.jvp(lambda x: weighted_gradient(x, weights), (x,), (p,))[1]

        self.values = compiled(vector, name)
        self.value_and_gradient = compiled(jax.value_and_grad(scalar), name)
        self._forward = compiled(lambda x, p: jax.jvp(vector, (x,), (p,))[1], name)
        self._backward = compiled(weighted_gradient, name)
        self._hessp = compiled(weighted_hessp, name)
        self._dense_jacobian = compiled(jax.jacfwd(vector), name)
        self._dense_hessian = compiled(jax.jacfwd(weighted_gradient), name)
        self._rows: int | None = None

    def hessp(self, x: Vector, p: Vector) -> Any:
        return self._hessp(x, np.ones(1), p)

    def hessian(self, x: Vector, weights: Any = (1.0,)) -> Any:
        """Of weights·f: an array if x is short, and otherwise an operator."""
        weights = np.asarray(weights, float)
        if x.size <= MOST_DENSE_COLUMNS:
            return self._dense_hessian(x, weights)
        return OpaqueOperator((x.size, x.size), self.name, lambda p: self._hessp(x, weights, p))

    def jacobian(self, x: Vector) -> Any:
        """Sparse if there is a pattern, an array if it is small, and otherwise an operator."""
        self._rows = m = self._rows or self.values(x).size
        if (pattern := self.pattern) is not None:
            if pattern.shape != (m, x.size):
                raise ValueError(
                    f"the sparsity must have shape {(m, x.size)}, got shape {pattern.shape}"
                )
            colors = self._colors
            products = np.array(
                [self._forward(x, 1.0 * (colors == k)) for k in range(colors.max() + 1)]
            )
            entries = products[
                colors[pattern.indices], np.repeat(np.arange(m), np.diff(pattern.indptr))
            ]
            return sp.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)
        if x.size <= MOST_DENSE_COLUMNS and m * x.size <= MOST_DENSE_ENTRIES:
            return self._dense_jacobian(x)
        return OpaqueOperator(
            (m, x.size), self.name, lambda p: self._forward(x, p), lambda y: self._backward(x, y)
        )

    @cached_property
    def _colors(self) -> Any:
        return color_columns(self.pattern)
