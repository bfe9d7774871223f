"""An observation's operator that is an index into the state."""

from numbers import Integral
from types import EllipsisType

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Indices, require_untransposed
from largeopt.typing import Unchecked


def as_matrix(
    given: Unchecked, name: str, state: tuple[int, ...], values: tuple[int, ...]
) -> Unchecked:
    """An index becomes the matrix that picks its entries, and a vector of weights one row."""
    every = np.arange(np.prod(state)).reshape(state)
    try:
        picked = _picked(given, every)
    except IndexError as error:
        raise ValueError(f"{name} is outside the state, or is no index: {error}") from None
    if picked is None:
        return np.atleast_2d(given) if isinstance(given, list | tuple | np.ndarray) else given
    if picked.size != (count := int(np.prod(values))):
        raise ValueError(f"{name} picks {picked.size} entries, but there are {count} values")
    require_untransposed(values, picked.shape, f"the values for {name}")
    return sp.eye_array(every.size, format="csr")[picked.ravel()]


def _picked(given: Unchecked, every: Indices) -> Indices | None:
    if given is None:
        return every
    is_by_axis = isinstance(given, tuple) and every.ndim > 1
    if is_by_axis or isinstance(given, slice | EllipsisType):
        return np.asarray(every[given])
    if not (isinstance(given, Integral | range | list | tuple) or hasattr(given, "__array__")):
        return None
    if (index := np.atleast_1d(given)).dtype == bool and index.shape == every.shape:
        return np.asarray(every[index])
    if index.ndim > 1 or (index.dtype.kind == "f" and index.size):
        return None
    return every.ravel()[index if index.size else slice(0)]
