"""A metric under constraints: the shape of the curvature that is assumed where none is known."""

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Vector, inner
from largeopt.linalg.recovery.substitute import Substitute
from largeopt.linalg.spaces.metric import MetricSpace


class Metric:
    """M, for x divided by its units, and scaled to a mean diagonal of 1."""

    def __init__(self, space: MetricSpace, x_units: Vector) -> None:
        entries = Substitute(is_symmetric=True).of(space.metric, lambda: None).entries()
        if entries is None:
            raise ValueError(
                "with constraints, metric must be a matrix or an operator that is sparse"
            )
        self.riesz, self.x_units = space.riesz, x_units
        self.size = float((entries.diagonal() * x_units**2).mean())
        self.unscaled = sp.csr_array(entries / self.size)
        self.matrix = sp.csr_array(
            sp.diags_array(x_units) @ self.unscaled @ sp.diags_array(x_units)
        )

    def curvature(self, s: Vector, y: Vector) -> float:
        """‖y‖/‖s‖, each in its own norm."""
        plain = y / self.x_units
        dual = self.size * inner(plain, self.riesz.times(plain))
        return float(np.sqrt(dual / inner(s, self.matrix @ s)))
