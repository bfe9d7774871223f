"""The penalties that users name."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from largeopt.linalg.arrays import Vector, finite_vector
from largeopt.linalg.composite.complex_parts import as_real_operator, is_complex
from largeopt.nonsmooth.norms import Coupled, Norm, Separable
from largeopt.nonsmooth.total_variation import GridVariation
from largeopt.typing import OperatorLike


@dataclass(frozen=True, eq=False)
class L1:
    """The penalty weight·‖operator·x‖₁, which makes many entries of operator·x exactly zero.

    Parameters
    ----------
    weight : float or array_like, optional
        One number, or one for each entry. Zero leaves an entry free, as an intercept should be.
        Leave it out if `noise` is to choose it. Of a complex entry the modulus counts.
    operator : matrix or LinearOperator, optional
        Such as a wavelet transform, or differences. By default the penalty is on x itself.

    Examples
    --------
    >>> import largeopt as lo
    >>> fit = lo.least_squares(lambda x: x - [3.0, 0.5], [0, 0], penalty=lo.L1(1.0))
    >>> print(fit.x.round(4))
    [2. 0.]
    """

    weight: ArrayLike | None = None
    operator: OperatorLike | None = None

    def __post_init__(self) -> None:
        _weights(self.weight, None)

    def norm(self, size: int, parts: int) -> Norm:
        """On `size` unknowns, each of one real part or of two."""
        if self.operator is None:
            return Separable(_weights(self.weight, size), parts)
        width = 2 if parts == 2 or is_complex(self.operator) else 1
        operator = as_real_operator(self.operator, "the operator of L1", parts == 2, width == 2)
        if operator.shape[1] != parts * size:
            raise ValueError(
                f"the operator of L1 must have {size} columns, one for each unknown, got "
                f"{operator.shape[1] // parts}"
            )
        return Coupled(_weights(self.weight, operator.shape[0] // width), width, operator)


@dataclass(frozen=True, eq=False)
class TotalVariation:
    """The penalty weight·Σ‖∇x‖₂, which keeps edges sharp and flattens what is between them.

    The gradient is by forward differences at unit spacing, and is zero past the last cell.

    Parameters
    ----------
    shape : int or tuple of int
        The grid, of any dimension.
    weight : float or array_like, optional
        One number, or one for each cell. Leave it out if `noise` is to choose it.

    Examples
    --------
    >>> import largeopt as lo
    >>> seen, flatten = [1.1, 0.9, 5.1, 4.9], lo.TotalVariation(4, 0.4)
    >>> print(lo.least_squares(lambda x: x - seen, seen, penalty=flatten).x.round(3))
    [1.2 1.2 4.8 4.8]
    """

    shape: int | Sequence[int]
    weight: ArrayLike | None = None

    def __post_init__(self) -> None:
        sides = np.atleast_1d(self.shape)
        if sides.ndim > 1 or sides.dtype.kind not in "iu" or not (sides > 0).all():
            raise ValueError(f"shape must be positive integers, got {self.shape!r}")
        _weights(self.weight, int(sides.prod()))

    def norm(self, size: int, parts: int) -> Norm:
        """On `size` unknowns, each of one real part or of two."""
        sides = tuple(np.atleast_1d(self.shape).tolist())
        if math.prod(sides) != size:
            raise ValueError(f"TotalVariation has the shape {sides}, but x0 has {size} entries")
        return GridVariation(_weights(self.weight, size), sides, parts)


Penalty = L1 | TotalVariation


def _weights(weight: ArrayLike | None, count: int | None) -> Vector:
    given = np.ravel(1.0 if weight is None else weight)
    weights = finite_vector(given, "weight", count if given.size != 1 else 1)
    if (weights < 0).any():
        raise ValueError(f"weight must not be negative, got {weights.min()}")
    return np.full(count or 1, weights[0]) if weights.size == 1 else weights
