"""Goldfarb and Idnani's (1983) dual active set method, for a small and strictly convex QP.

It starts at the unconstrained minimum and takes in the most violated constraint, dropping any whose
multiplier falls to zero on the way. With H = LLᵀ and the active normals N, it keeps L⁻¹N = QR as
the triangle R and the rows of QᵀL⁻¹.
"""

import math

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dtrtri

from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.kernels.jit import jit

VIOLATED = 1e-13  # relative to a row's terms
DEPENDENT = 1e-11  # A normal is, if this little of it lies outside the span of the active ones.
CHANGES_FOR_EACH = 10  # constraint, after which the method must be cycling
MOST_GUESSES = 20


def solve_qp(
    hessian: Matrix, g: Vector, rows: Matrix, lower: Vector, upper: Vector
) -> tuple[Vector, Vector] | None:
    """The d that minimises g·d + ½d·Hd with lower ≤ rows·d ≤ upper, and the y with g + Hd = rowsᵀy.
    None if H is not definite or there is no such d."""
    factor, failed = dpotrf(hessian, lower=True)
    if failed:
        return None
    basis = np.ascontiguousarray(dtrtri(factor, lower=True)[0])
    d, y = -(basis @ g) @ basis, np.zeros(len(rows))
    return (
        (d, y)
        if not y.size or _solve(basis, np.ascontiguousarray(rows), lower, upper, d, y)
        else None
    )


def solve_box_qp(hessian: Matrix, g: Vector, sides: Matrix | None) -> Vector | None:
    """The same for bounds on d alone, if there are any. Guessing which of them hold mostly ends in
    a few rounds (Hintermüller, Ito and Kunisch 2002), and needs no compiled code."""
    d: Vector
    _, d, failed = dposv(hessian, -g)
    if failed or sides is None:
        return None if failed else d
    (lower, upper), held, pulls = sides, np.zeros(g.size, bool), np.zeros(g.size)
    for _ in range(MOST_GUESSES):
        is_outside, is_pulled_in = (d < lower) | (d > upper), np.where(d > lower, pulls, -pulls) > 0
        if not (is_outside.any() or is_pulled_in.any()):
            return d
        d, held = np.clip(d, lower, upper), is_outside | (held & ~is_pulled_in)
        if (free := ~held).any():
            d[free] = dposv(hessian[free][:, free], -(g + hessian @ (d * held))[free])[1]
        pulls = (g + hessian @ d) * held
    found = solve_qp(hessian, g, np.eye(g.size), lower, upper)
    return None if found is None else found[0]


@jit
def _solve(basis: Matrix, rows: Matrix, lower: Vector, upper: Vector, d: Vector, y: Vector) -> bool:
    n, count, new, sign = d.size, 0, -1, 0.0
    triangle, active, signs = np.zeros((n, n)), np.zeros(n, np.int64), np.zeros(y.size)
    image, falls = np.zeros(n), np.zeros(n)
    for _ in range(CHANGES_FOR_EACH * y.size):
        if new < 0:
            new, sign = _most_violated(rows, lower, upper, d, signs)
            if new < 0:
                return True
        for i in range(n):
            image[i] = sign * _dot(basis[i], rows[new])
        t, blocking = math.inf, -1
        for i in range(count - 1, -1, -1):
            later = _dot(triangle[i, i + 1 : count], falls[i + 1 : count])
            falls[i], k = (image[i] - later) / triangle[i, i], active[i]
            if lower[k] < upper[k] and falls[i] > 0 and signs[k] * y[k] < t * falls[i]:
                t, blocking = signs[k] * y[k] / falls[i], i
        outside = _dot(image[count:], image[count:])
        if outside > DEPENDENT**2 * _dot(image, image):
            missing = sign * ((lower[new] if sign > 0 else upper[new]) - _dot(rows[new], d))
            if missing <= t * outside:
                t, blocking = missing / outside, -1
            for i in range(count, n):
                for j in range(n):
                    d[j] += t * image[i] * basis[i, j]
        if t == math.inf:
            return False
        for i in range(count):
            y[active[i]] -= t * falls[i] * signs[active[i]]
        y[new] += t * sign
        if blocking < 0:
            _add_column(basis, triangle, image, count)
            active[count], signs[new], count, new = new, sign, count + 1, -1
        else:
            y[active[blocking]] = signs[active[blocking]] = 0.0
            count -= 1
            for i in range(blocking, count):
                active[i] = active[i + 1]
            _drop_column(basis, triangle, blocking, count)
    return False


@jit
def _most_violated(
    rows: Matrix, lower: Vector, upper: Vector, d: Vector, signs: Vector
) -> tuple[int, float]:
    """Its number or −1, and the sign that its multiplier will have."""
    worst, found, sign = 0.0, -1, 0.0
    for k in range(signs.size):
        if signs[k] or (upper[k] == math.inf and lower[k] == -math.inf):
            continue
        value = terms = square = 0.0
        for j in range(d.size):
            value += rows[k, j] * d[j]
            terms += abs(rows[k, j] * d[j])
            square += rows[k, j] * rows[k, j]
        miss = lower[k] - value if value < lower[k] else value - upper[k]
        if miss > VIOLATED * (terms + 1) and miss > worst * math.sqrt(square):
            worst, found, sign = miss / math.sqrt(square), k, 1.0 if value < lower[k] else -1.0
    return found, sign


@jit
def _add_column(basis: Matrix, triangle: Matrix, image: Vector, count: int) -> None:
    for i in range(image.size - 1, count, -1):
        _rotate(basis, i - 1, image[i - 1], image[i])
        image[i - 1] = math.hypot(image[i - 1], image[i]) if image[i] else image[i - 1]
    for i in range(count + 1):
        triangle[i, count] = image[i]


@jit
def _drop_column(basis: Matrix, triangle: Matrix, column: int, count: int) -> None:
    for i in range(count + 1):
        for j in range(column, count):
            triangle[i, j] = triangle[i, j + 1]
        triangle[i, count] = 0.0
    for i in range(column, count):
        a, b = triangle[i, i], triangle[i + 1, i]
        _rotate(triangle, i, a, b)
        _rotate(basis, i, a, b)
        triangle[i + 1, i] = 0.0


@jit
def _rotate(matrix: Matrix, i: int, a: float, b: float) -> None:
    """Rows i and i + 1, by the Givens rotation that takes (a, b) to its first axis."""
    if b:
        cosine, sine = a / math.hypot(a, b), b / math.hypot(a, b)
        for j in range(matrix.shape[1]):
            top, bottom = matrix[i, j], matrix[i + 1, j]
            matrix[i, j] = cosine * top + sine * bottom
            matrix[i + 1, j] = cosine * bottom - sine * top


@jit
def _dot(a: Vector, b: Vector) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total
