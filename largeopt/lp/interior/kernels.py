"""The vector work of the interior point. Each bound has a slack s and a dual z."""

import numpy as np

from largeopt.linalg.arrays import Indices, Vector
from largeopt.linalg.kernels.jit import in_place
from largeopt.lp.interior.start import Point

# The column and the sign of each bound, its slack, its dual, and s − sign·(x − bound).
Bounds = tuple[Indices, Vector, Vector, Vector, Vector]


@in_place
def add_bound_terms(bounds: Bounds, change: Vector, f: Vector) -> None:
    """Eliminates ds and dz from z ds + s dz = `change` and sign·dx − ds = residual."""
    column, sign, s, z, residual = bounds
    for k in range(s.size):
        f[column[k]] += sign[k] * (change[k] + z[k] * residual[k]) / s[k]


@in_place
def recover_bound_steps(
    bounds: Bounds, change: Vector, dx: Vector, ds: Vector, dz: Vector
) -> tuple[float, float, int, int]:
    """Sets ds and dz. Returns the longest steps that keep s and z positive, and who blocks them."""
    column, sign, s, z, residual = bounds
    primal = dual = 1e30
    primal_block = dual_block = 0
    for k in range(s.size):
        ds[k] = sign[k] * dx[column[k]] - residual[k]
        dz[k] = (change[k] - z[k] * ds[k]) / s[k]
        if s[k] + primal * ds[k] < 0:
            primal, primal_block = -s[k] / ds[k], k
        if z[k] + dual * dz[k] < 0:
            dual, dual_block = -z[k] / dz[k], k
    return primal, dual, primal_block, dual_block


@in_place
def mean_product(bounds: Bounds, ds: Vector, dz: Vector, primal: float, dual: float) -> float:
    """μ after a step."""
    _, _, s, z, _ = bounds
    total = 0.0
    for k in range(s.size):
        total += (s[k] + primal * ds[k]) * (z[k] + dual * dz[k])
    return total / s.size


@in_place
def recentre(
    bounds: Bounds,
    ds: Vector,
    dz: Vector,
    primal: float,
    dual: float,
    band: tuple[float, float],
    change: Vector,
) -> None:
    """Adds to `change` what brings the products after a trial step into the band."""
    _, _, s, z, _ = bounds
    low, high = band
    for k in range(s.size):
        product = (s[k] + primal * ds[k]) * (z[k] + dual * dz[k])
        rise, fall = low - product, high - product
        fall = fall if fall > -high else -high
        change[k] += (rise if rise > 0 else 0.0) + (fall if fall < 0 else 0.0)


@in_place
def bound_residuals(
    bounds: Bounds, bound: Vector, x: Vector, dual: Vector, theta: Vector
) -> tuple[float, float]:
    """Sets the bounds' residuals, and adds their duals to `dual` and z/s to `theta`.

    Returns the largest residual beyond rounding, and s·z.
    """
    column, sign, s, z, residual = bounds
    worst = products = 0.0
    for k in range(s.size):
        j = column[k]
        residual[k] = s[k] - sign[k] * (x[j] - bound[k])
        dual[j] += sign[k] * z[k]
        theta[j] += z[k] / s[k]
        products += s[k] * z[k]
        error = abs(residual[k]) - 1e-15 * (abs(bound[k]) + abs(x[j]))
        worst = error if error > worst else worst
    return worst, products


@in_place
def raise_theta(product: float, x: Vector, typical: float, theta: Vector) -> None:
    """To that of a bound about as far off as x is large, whose s·z is `product`."""
    for j in range(x.size):
        least = product / (x[j] * x[j] + typical * typical)
        theta[j] = least if least > theta[j] else theta[j]


@in_place
def summary(a: Vector, b: Vector) -> tuple[float, float, float, float]:
    """max |a|, a·b, max |b| and ‖b‖."""
    largest_a = largest_b = ab = bb = 0.0
    for i in range(a.size):
        largest_a = abs(a[i]) if abs(a[i]) > largest_a else largest_a
        largest_b = abs(b[i]) if abs(b[i]) > largest_b else largest_b
        ab += a[i] * b[i]
        bb += b[i] * b[i]
    return largest_a, ab, largest_b, np.sqrt(bb)


@in_place
def advance(point: Point, move: Point, primal: float, dual: float) -> None:
    """move ← point + the steps times move."""
    for k in range(4):
        start, change, step = point[k], move[k], dual if k % 2 else primal
        for i in range(start.size):
            change[i] = start[i] + step * change[i]
