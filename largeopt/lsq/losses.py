"""Robust losses. Each gives ρ, ρ′ and ρ″ of the squared residuals z, as SciPy's do."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import Vector, as_real
from largeopt.typing import Unchecked

Derivatives = tuple[Vector, Vector, Vector]


def _soft_l1(z: Vector) -> Derivatives:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root / (1 + z)


def _huber(z: Vector) -> Derivatives:
    root, inner = np.sqrt(np.maximum(z, 1.0)), z <= 1
    return np.where(inner, z, 2 * root - 1), 1 / root, np.where(inner, 0.0, -0.5 / root**3)


def _cauchy(z: Vector) -> Derivatives:
    slope = 1 / (1 + z)
    return np.log1p(z), slope, -slope * slope


def _arctan(z: Vector) -> Derivatives:
    slope = 1 / (1 + z * z)
    return np.arctan(z), slope, -2 * z * slope * slope


LOSSES = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy, "arctan": _arctan}


class Terms(NamedTuple):
    cost: float
    weights: Vector  # A term's derivative is its weight times its residual.
    curvatures: Vector  # its second derivative, which may be negative


@dataclass(frozen=True)
class Loss:
    """½ Σ s²ρ(r²/s²), where s is the `scale` at which a residual becomes an outlier."""

    rho: Callable[[Vector], Unchecked]
    scale: float

    def terms(self, residuals: Vector) -> Terms:
        with np.errstate(all="ignore"):  # The caller tests the cost.
            z = np.square(residuals / self.scale)
            rho = as_real(self.rho(z.copy()), "the value of loss")
            if rho.shape != (3, z.size):
                raise ValueError(f"loss must return shape {(3, z.size)}, got shape {rho.shape}")
            cost = float(rho[0].sum()) * self.scale**2 / 2
            return Terms(cost, rho[1].copy(), rho[1] + 2 * z * rho[2])
