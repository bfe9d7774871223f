"""Array types, and the intake that turns what users pass into float64 arrays."""

import zlib
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from largeopt.typing import SparseMatrix

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
AnyMatrix: TypeAlias = Matrix | SparseMatrix

EPS = float(np.finfo(np.float64).eps)
INFINITE = 1e20  # A bound this large is no bound.
_SEED = np.random.SeedSequence(0)


def as_real(value: object, name: str) -> NDArray[np.float64]:
    """`value` as a C-ordered float64 array. It may share memory with `value`."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biuf" or (array.dtype.kind == "O" and value is not None):
            return np.asarray(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must hold real numbers: {error}") from None
    found = {"c": "complex values", "U": "text"}.get(array.dtype.kind, type(value).__name__)
    raise TypeError(f"{name} must hold real numbers, got {found}")


def as_vector(value: object, name: str, size: int | None = None) -> Vector:
    """`value` as a 1-D array, which may share its memory. A row or column of `size` will do."""
    array = as_real(value, name)
    if size is None:
        if array.ndim > 1:
            raise ValueError(f"{name} must be one-dimensional, got shape {array.shape}")
    elif array.shape == (size,):
        return array
    elif array.size != size or array.squeeze().ndim > 1:
        raise ValueError(f"{name} must have shape ({size},), got shape {array.shape}")
    return array.reshape(-1)


def finite_vector(value: object, name: str, size: int | None = None) -> Vector:
    """A private copy of `value`, all of whose entries are finite."""
    vector = as_vector(value, name, size).copy()
    finite = np.isfinite(vector)
    if not finite.all():
        index = int(np.argmin(finite))
        raise ValueError(f"{name} must be finite, but {name}[{index}] is {vector[index]}")
    return vector


def as_bounds(
    value: object, name: str, size: int, absent: float, infinite: float = INFINITE
) -> Vector:
    if isinstance(value, list | tuple):
        value = [absent if entry is None else entry for entry in value]
    given = as_real(absent if value is None else value, name)
    bounds = np.full(size, given) if given.ndim == 0 else as_vector(given, name, size).copy()
    bounds[np.abs(bounds) >= infinite] *= np.inf
    is_valid = bounds > -np.inf if absent > 0 else bounds < np.inf
    if np.count_nonzero(is_valid) < size:
        index = int(is_valid.argmin())
        raise ValueError(f"{name}[{index}] is {bounds[index]}. For no bound, use {absent}")
    return bounds


def inner(a: Vector, b: Vector) -> float:
    """a·b, without waking the threads of the BLAS."""
    return float(np.einsum("i,i", a, b))


def checksum(*vectors: Vector) -> int:
    """CRC-32 of the bytes, one vector after another."""
    return reduce(lambda so_far, vector: zlib.crc32(vector.data, so_far), vectors, 0)


def scattered(size: int) -> Vector:
    """Numbers in (1, 2) with no pattern, the same every time."""
    return np.random.Generator(np.random.PCG64(_SEED)).random(size) + 1


def require_untransposed(shape: tuple[int, ...], wanted: tuple[int, ...], name: str) -> None:
    """Flattening would hide the slip."""
    own, other = ([side for side in each if side > 1] for each in (shape, wanted))
    if own != other and sorted(own) == sorted(other):
        raise ValueError(f"{name} must have the shape {wanted}, got the axes in the order {shape}")
