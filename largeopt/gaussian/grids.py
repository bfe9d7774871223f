"""Square roots of stationary covariances on grids, by FFT."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from largeopt.core.settings import require_one_of
from largeopt.linalg.arrays import Vector, as_real
from largeopt.linalg.kernels.threads import SMALLEST_THREADED, thread_count
from largeopt.linalg.operators import Operator

REACH = {"gaussian": 5, "diffusion": 14}  # lengths, beyond which the correlation is negligible


def sqrt_covariance(
    shape: int | Sequence[int],
    length: ArrayLike,
    std: ArrayLike = 1.0,
    *,
    kind: Literal["gaussian", "diffusion"] = "gaussian",
    periodic: bool = False,
) -> Operator:
    """Makes a square root L of a smooth covariance B = LLᵀ on a regular grid.

    Parameters
    ----------
    shape : int or tuple of int
        The grid, which is flattened in C order.
    length : float or sequence
        The correlation length ℓ in cells, for all axes or for each. It should be at least 1.
    std : float or array_like, optional
        The standard deviation of every cell, or of each. It holds exactly, at the edges too.
    kind : {"gaussian", "diffusion"}, optional
        The first correlates as exp(−r²/2ℓ²). The second is rougher, with L ∝ (I − ℓ²Δ)⁻¹.
    periodic : bool, optional
        Whether the grid wraps around. If not, it is padded, and L has more columns than rows.

    Returns
    -------
    LinearOperator
        L, which is applied by FFT and has no inverse. Its product with standard normal numbers is a
        random field.

    Examples
    --------
    >>> import largeopt as lo
    >>> import numpy as np
    >>> root = lo.sqrt_covariance(50, length=5, std=2.0)
    >>> covariances = root @ root.rmatvec(np.eye(50)[20])
    >>> print(covariances[[20, 25, 35]].round(2))
    [4.   2.43 0.04]
    """
    require_one_of("kind", kind, REACH)
    sides = np.atleast_1d(shape)
    lengths = np.ravel(as_real(length, "length"))
    stds = as_real(std, "std").ravel()
    if sides.dtype.kind not in "iu" or not (sides > 0).all():
        raise ValueError(f"shape must be positive integers, got {shape!r}")
    if lengths.size not in (1, sides.size) or not ((lengths > 0) & np.isfinite(lengths)).all():
        raise ValueError(f"length must be positive, for all axes or each of {sides.size}")
    if stds.size not in (1, sides.prod()) or not ((stds >= 0) & np.isfinite(stds)).all():
        raise ValueError(f"std must not be negative, and be one number or {sides.prod()} of them")
    return GridRoot(tuple(sides.tolist()), lengths * np.ones(sides.size), stds, kind, periodic)


class GridRoot(Operator):
    def __init__(
        self, sides: tuple[int, ...], lengths: Vector, stds: Vector, kind: str, periodic: bool
    ) -> None:
        padded = (
            n + math.ceil(REACH[kind] * length) for n, length in zip(sides, lengths, strict=True)
        )
        self.grid = sides if periodic else tuple(scipy.fft.next_fast_len(n, True) for n in padded)
        super().__init__((math.prod(sides), math.prod(self.grid)))
        self.sides, self.inside, self.stds = sides, tuple(map(slice, sides)), stds
        self.variances = np.square(stds) * np.ones(self.shape[0])
        waves = np.ix_(
            *(
                2 * np.pi * length * np.fft.fftfreq(n)
                for n, length in zip(self.grid, lengths, strict=True)
            )
        )
        squares: Any = sum(np.square(wave) for wave in waves)
        gains = np.exp(-squares / 4) if kind == "gaussian" else 1 / (1 + squares)
        self.gains = gains[..., : self.grid[-1] // 2 + 1] / np.sqrt(np.mean(gains**2))

    def _filtered(self, field: Any) -> Any:
        workers = thread_count() if field.size >= SMALLEST_THREADED else 1
        spectrum = scipy.fft.rfftn(field, self.grid, workers=workers)
        return scipy.fft.irfftn(self.gains * spectrum, self.grid, workers=workers)

    def apply(self, x: Vector, out: Vector) -> None:
        out[:] = self.stds * self._filtered(x.reshape(self.grid))[self.inside].ravel()

    def _rmatvec(self, x: Vector) -> Any:
        return self._filtered((self.stds * np.ravel(x)).reshape(self.sides)).ravel()
