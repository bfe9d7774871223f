"""The scaled form that the simplex method works on: [A −I]x = 0, and bounds on x."""

import math

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.linalg.kernels.csr import transposed
from largeopt.lp.model import Model, Solution
from largeopt.lp.scaling import equilibration, quantile, scaled_with_slacks

SMALL = 0.1  # The quantile of the costs, and of the bounds, that is scaled to 1.


class ComputationalForm:
    """Vectors hold the columns and then the rows. The model's x is `units`·x, and its z is
    `dual_units`·z. Tolerances are absolute here, so a few huge numbers must not set the units."""

    def __init__(self, model: Model) -> None:
        self.model, (m, n) = model, model.A.shape
        row_scales, column_scales = equilibration(model)
        self.rows = scaled_with_slacks(model.A, row_scales, column_scales, np.ones(m, bool))
        self.columns = transposed(self.rows, n + m)

        units = np.concatenate([column_scales, 1 / row_scales])
        sides = model.lower, model.row_lower, model.upper, model.row_upper
        bounds = np.concatenate(sides).reshape(2, -1) / units
        cost = np.concatenate([model.c * column_scales, np.zeros(m)])
        small_bound, small_cost = _small(bounds), _small(cost)
        (self.lower, self.upper), self.cost = bounds / small_bound, cost / small_cost
        self.units, self.dual_units = units * small_bound, small_cost / units

    def scaled(self, solution: Solution) -> tuple[Vector, Vector]:
        x, y, z = solution
        return np.append(x, self.model.A @ x) / self.units, np.append(z, y) / self.dual_units

    def unscaled(self, x: Vector, z: Vector) -> Solution:
        n, duals = self.model.c.size, z * self.dual_units
        return Solution((x * self.units)[:n], duals[n:], duals[:n])


def _small(values: Vector) -> float:
    sizes = np.abs(values)
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    if not sizes.size:
        return 1.0
    return math.ldexp(0.5, math.frexp(quantile(sizes, SMALL))[1])
