"""Complex vectors as real ones: all the real parts, and then all the imaginary ones."""

import sys

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.operators import OpaqueOperator, Operator, as_operator
from largeopt.typing import Unchecked


def is_complex(value: Unchecked) -> bool:
    """Of an array of any library, a sparse matrix or an operator."""
    if isinstance(value, list | tuple):
        return any(map(is_complex, value))
    return isinstance(value, complex) or "complex" in str(getattr(value, "dtype", ""))


def parts_of(z: Unchecked) -> Unchecked:
    """It keeps to the library of z, so that JAX and PyTorch can differentiate it."""
    z = (z + 0j).reshape(-1)
    if type(z).__module__.startswith("torch"):
        return sys.modules["torch"].cat([z.real, z.imag])
    return z.__array_namespace__().concat([z.real, z.imag])


def from_parts(x: Unchecked) -> Unchecked:
    half = x.shape[-1] // 2
    return x[..., :half] + 1j * x[..., half:]


def as_real_operator(value: Unchecked, name: str, from_complex: bool, to_complex: bool) -> Operator:
    """For a matrix or an operator A. If the values are real, it stands for Re(Ax)."""
    if not (from_complex or to_complex):
        return as_operator(value, name)
    if hasattr(value, "matvec"):
        return _on_parts(value, name, from_complex, to_complex)
    matrix = sp.csr_array(value) if sp.issparse(value) else np.atleast_2d(value)
    blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
    blocks = [row[: 1 + from_complex] for row in blocks[: 1 + to_complex]]
    if not sp.issparse(matrix):
        return as_operator(np.block(blocks), name)
    (whole := sp.block_array(blocks, format="csr")).eliminate_zeros()
    return as_operator(whole, name)


def _on_parts(operator: Unchecked, name: str, from_complex: bool, to_complex: bool) -> Operator:
    def through(product: Unchecked, takes_complex: bool, gives_complex: bool) -> Unchecked:
        def real_product(x: Unchecked) -> Unchecked:
            if takes_complex and not is_complex(operator):  # It might drop the imaginary parts.
                real, imaginary = (np.array(product(part)) for part in np.split(x, 2))
                image = real + 1j * imaginary
            else:
                image = np.asarray(product(from_parts(x) if takes_complex else x))
            return parts_of(image) if gives_complex else image.real

        return real_product

    rows, columns = operator.shape
    return OpaqueOperator(
        (rows * (1 + to_complex), columns * (1 + from_complex)),
        name,
        through(operator.matvec, from_complex, to_complex),
        through(operator.rmatvec, to_complex, from_complex),
    )
