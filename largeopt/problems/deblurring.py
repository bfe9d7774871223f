"""Recovering a picture from a blurred, saturated and noisy one."""

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Vector
from largeopt.problems.example import FitExample, require_size
from largeopt.problems.grids import interior
from largeopt.typing import SparseMatrix

REACH, WIDTH = 2, 1.2  # of the Gaussian blur, in pixels


def deblurring(side: int = 100, smoothing: float = 0.05, noise: float = 0.005) -> FitExample:
    """A picture u, to be recovered from a sensor that records 1 − exp(−Ku), where K blurs.

    Parameters
    ----------
    side : int, optional
        The pixels along each side.
    smoothing : float, optional
        The residuals are the misfits, and then this times the differences between neighbours. With
        zero the problem is ill-posed, and needs its `noise_level`.
    noise : float, optional
        The standard deviation of the sensor's noise.

    Returns
    -------
    FitExample
        The problem, with its `truth` and `noise_level`.

    Examples
    --------
    >>> import largeopt as lo
    >>> p = lo.problems.deblurring(20)
    >>> lo.least_squares(p.residuals, p.x0, p.jac).success
    True
    """
    require_size(side, "side", least=REACH + 1)
    blur, truth = _blur(side), _picture(side)
    errors = noise * np.random.default_rng(0).normal(size=truth.size)
    seen = 1 - np.exp(-(blur @ truth)) + errors
    linear = sp.vstack([blur, smoothing * _differences(side)], "csr") if smoothing else blur
    row_lengths = np.diff(blur.indptr)

    def residuals(u: Vector) -> Vector:
        r: Vector = linear @ u
        r[: u.size] = 1 - np.exp(-r[: u.size]) - seen
        return r

    def jac(u: Vector) -> SparseMatrix:
        entries = linear.data.copy()
        entries[: blur.nnz] *= np.repeat(np.exp(-(blur @ u)), row_lengths)
        return sp.csr_array((entries, linear.indices, linear.indptr), shape=linear.shape)

    return FitExample(
        name="deblurring",
        x0=np.zeros(truth.size),
        residuals=residuals,
        jac=jac,
        truth=truth,
        noise_level=float(np.linalg.norm(errors)),
    )


def _picture(side: int) -> Vector:
    """A disc, a bar and a glow."""
    x, y = np.meshgrid(interior(side), interior(side))
    disc = np.hypot(x - 0.35, y - 0.6) < 0.2
    bar = (abs(x - 0.7) < 0.08) & (abs(y - 0.45) < 0.3)
    glow = np.exp(-40 * ((x - 0.3) ** 2 + (y - 0.2) ** 2))
    return np.ravel(1.5 * disc + 0.8 * bar + glow)


def _blur(side: int) -> SparseMatrix:
    offsets = np.arange(-REACH, REACH + 1)
    weights = np.exp(-((offsets / WIDTH) ** 2) / 2)
    line = sp.diags_array(list(weights / weights.sum()), offsets=offsets, shape=(side, side))
    return sp.kron(line, line, format="csr")


def _differences(side: int) -> SparseMatrix:
    line, same = (
        sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side)),
        sp.eye_array(side),
    )
    return sp.vstack([sp.kron(line, same, "csr"), sp.kron(same, line, "csr")])
