"""Preconditioned MINRES (Paige and Saunders 1975), for symmetric matrices of any inertia."""

import math
from collections.abc import Callable

import numpy as np

from largeopt.linalg.arrays import EPS, Vector
from largeopt.linalg.kernels.threads import Span, kernel
from largeopt.linalg.operators import Operator
from largeopt.linalg.space import Space


class Minres:
    """A solve from x = 0. It minimises the residual in the norm of the preconditioner P, and
    updates the plain `residual` too, for callers to judge it by."""

    def __init__(
        self, space: Space, matrix: Operator, rhs: Vector, precond: Operator | None
    ) -> None:
        self.space, self.matrix, self.precond = space, matrix, precond
        self.x, self.residual, self.steps = np.zeros(rhs.size), rhs.copy(), 0
        self.is_broken = False  # A product was not finite, or P is not positive definite.

    def run(self, enough: Callable[["Minres"], bool], most_steps: float) -> None:
        """Stops also when rounding leaves nothing to gain."""
        space, span = self.space, self.space.span
        v, (before, w, w_before, product) = self.residual.copy(), np.zeros((4, self.x.size))
        z, beta = self._preconditioned(v)
        first = phi = beta_before = beta
        cosine, sine, above, far_above, size = -1.0, 0.0, 0.0, 0.0, 0.0
        # v and z = Pv are Lanczos vectors, kept times β.
        while phi > EPS * first and self.steps < most_steps and not enough(self):
            self.steps += 1
            alpha = space.total(self.matrix.quadratic_form(z, product)) / beta / beta
            _next_lanczos(span, 1 / beta, product, alpha / beta, v, beta / beta_before, before)
            next_z, next_beta = self._preconditioned(before)
            # The last two rotations meet the new column of the tridiagonal matrix.
            delta, pivot = cosine * above + sine * alpha, sine * above - cosine * alpha
            gamma = math.hypot(pivot, next_beta)
            size = max(size, gamma, abs(delta))
            if self.is_broken or not gamma > 10 * EPS * size:
                return
            epsilon, far_above, above = far_above, sine * next_beta, -cosine * next_beta
            cosine, sine = pivot / gamma, next_beta / gamma
            weights = 1 / beta / gamma, delta / gamma, epsilon / gamma
            _advance(
                span, weights, z, w, w_before, cosine * phi, self.x,
                sine * sine, phi * cosine / gamma, before, self.residual,
            )  # fmt: skip
            v, before, w, w_before, z = before, v, w_before, w, next_z
            phi, beta_before, beta = sine * phi, beta, next_beta

    def _preconditioned(self, v: Vector) -> tuple[Vector, float]:
        z = v
        if self.precond is not None:
            self.precond.apply(v, z := self.space.empty())
        square = self.space.dot(v, z)
        self.is_broken = not 0 <= square < math.inf
        return z, 0.0 if self.is_broken else math.sqrt(square)


@kernel
def _next_lanczos(
    span: Span, a: float, product: Vector, b: float, v: Vector, c: float, before: Vector
) -> None:
    """before = a·product − b·v − c·before."""
    for i in range(*span):
        before[i] = a * product[i] - b * v[i] - c * before[i]


@kernel
def _advance(
    span: Span, weights: tuple[float, float, float], z: Vector, w: Vector, w_before: Vector,
    length: float, x: Vector, kept: float, share: float, v: Vector, residual: Vector,
) -> None:  # fmt: skip
    """The new direction replaces `w_before`. x moves along it, and the residual along v."""
    for i in range(*span):
        w_before[i] = new = weights[0] * z[i] - weights[1] * w[i] - weights[2] * w_before[i]
        x[i] += length * new
        residual[i] = kept * residual[i] - share * v[i]
