"""Mehrotra's starting point."""

import math
from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import Vector, inner
from largeopt.linalg.kernels.csr import product
from largeopt.linalg.kkt.refined import KktSystem
from largeopt.lp.interior.standard import StandardForm
from largeopt.lp.model import largest

ROUGH = math.inf, math.inf  # tolerances that ask for no refinement


class Point(NamedTuple):
    """x, the rows' duals y, and each bound's slack s and dual z."""

    x: Vector
    y: Vector
    s: Vector
    z: Vector


class Scales(NamedTuple):
    """Typical sizes, which make every tolerance free of units."""

    primal: float
    dual: float


def starting_point(
    form: StandardForm, kkt: KktSystem, boldness: float, reach: Scales
) -> tuple[Point, Scales]:
    """Least-squares estimates of x and y, with s and z pushed well inside."""
    m, n = form.A.shape
    x = np.clip(0.0, form.lower, form.upper)
    size = 1.0 if form.Q is None else max(float(kkt.q_diagonal.sum() / n), 1e-300)
    kkt.refactor(np.full(n, size), 1e-10 / size)
    x += kkt.solve(np.append(np.zeros(n), form.b - product(kkt.rows, x)), ROUGH)[0][:n]
    gradient = form.gradient(x)
    y = kkt.solve(np.append(-gradient, np.zeros(m)), ROUGH)[0][n:]
    scales = Scales(_typical(x) or _nearest_to_one(form.bound), _typical(gradient) or 1.0)

    s = form.sign * (x[form.column] - form.bound)
    z = form.sign * (gradient - product(kkt.columns, y))[form.column]
    boxed = (np.isfinite(form.lower) & np.isfinite(form.upper))[form.column]
    z[boxed] = np.maximum(z[boxed], 0.0)
    if s.size:
        s += 1e-2 * scales.primal - 1.5 * s.min(initial=0.0)
        z += 1e-2 * scales.dual - 1.5 * z.min(initial=0.0)
        # A bound that is far away must not set the size of every product.
        near = np.minimum(s, 1e3 * max(largest(x), scales.primal))
        total = inner(near, z) / 2
        s, z = s + total / z.sum(), z + total / near.sum()
        z *= np.minimum((near + total / z.sum()) / s, 1.0)
    if max(reach) > 1:
        far = reach.primal * scales.primal
        s = np.maximum(s, far)
        z = reach.dual * scales.dual * far / s
    return Point(x, y, s * boldness ** (1 / 3), z * boldness), scales


def _typical(values: Vector) -> float:
    """The root mean square of the entries that are not zero."""
    return math.sqrt(inner(values, values) / max(int(np.count_nonzero(values)), 1))


def _nearest_to_one(values: Vector) -> float:
    sizes = np.abs(values[values != 0])
    return float(np.clip(1.0, sizes.min(), sizes.max())) if sizes.size else 1.0
