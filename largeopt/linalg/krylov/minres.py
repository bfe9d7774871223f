"""Preconditioned MINRES (Paige and Saunders 1975), for symmetric matrices of any inertia."""

import math
import weakref
from collections.abc import Iterator

import numpy as np

from largeopt.linalg.arrays import EPS, Vector
from largeopt.linalg.kernels.threads import Span, kernel
from largeopt.linalg.krylov.solve import Krylov, Stop


class Minres(Krylov):
    """It minimises the residual in the norm of the preconditioner P, and updates the plain
    `residual` too, by which it is judged."""

    natural_share = 1.0  # of the residual that is left, in that norm

    def _restart(self) -> None:
        # A cycle would keep the matrix and its preconditioner until the collector ran.
        self._iterations = Minres._iterate(weakref.proxy(self))

    def _advance(self, most_steps: int) -> None:
        next(self._iterations, None)

    def _iterate(self) -> Iterator[None]:
        space, span = self.system.space, self.system.space.span
        v, (before, w, w_before, product) = self.residual.copy(), np.zeros((4, self.x.size))
        z, beta = self._preconditioned(v)
        first = phi = beta_before = beta
        cosine, sine, above, far_above, size = -1.0, 0.0, 0.0, 0.0, 0.0
        # v and z = Pv are Lanczos vectors, kept times β.
        while phi > EPS * first:
            self.steps += 1
            alpha = space.total(self.matrix.quadratic_form(z, product)) / beta / beta
            _next_lanczos(span, 1 / beta, product, alpha / beta, v, beta / beta_before, before)
            next_z, next_beta = self._preconditioned(before)
            # The last two rotations meet the new column of the tridiagonal matrix.
            delta, pivot = cosine * above + sine * alpha, sine * above - cosine * alpha
            gamma = math.hypot(pivot, next_beta)
            size = max(size, gamma, abs(delta))
            if self.stop != Stop.UNFINISHED or not gamma > 10 * EPS * size:
                break
            epsilon, far_above, above = far_above, sine * next_beta, -cosine * next_beta
            cosine, sine = pivot / gamma, next_beta / gamma
            weights = 1 / beta / gamma, delta / gamma, epsilon / gamma
            _move(
                span,
                weights,
                z,
                w,
                w_before,
                cosine * phi,
                self.x,
                sine * sine,
                phi * cosine / gamma,
                before,
                self.residual,
            )
            v, before, w, w_before, z = before, v, w_before, w, next_z
            phi, beta_before, beta = sine * phi, beta, next_beta
            self.natural_share = phi / first
            self.residual_norm = space.residual_norm(self.residual)
            if self.residual_norm <= self.system.tolerance:
                self.stop = Stop.CONVERGED
            yield
        self.stop = self.stop or Stop.EXHAUSTED

    def _preconditioned(self, v: Vector) -> tuple[Vector, float]:
        space, z = self.system.space, v
        if self.preconditioner is not None:
            self.preconditioner.apply(v, z := space.empty())
        if 0 <= (square := space.dot(v, z)) < math.inf:
            return z, math.sqrt(square)
        self.stop = Stop.BAD_PRECONDITIONER if square < 0 else Stop.NOT_FINITE
        return z, 0.0


@kernel
def _next_lanczos(
    span: Span, a: float, product: Vector, b: float, v: Vector, c: float, before: Vector
) -> None:
    """before = a·product − b·v − c·before."""
    for i in range(*span):
        before[i] = a * product[i] - b * v[i] - c * before[i]


@kernel
def _move(
    span: Span,
    weights: tuple[float, float, float],
    z: Vector,
    w: Vector,
    w_before: Vector,
    length: float,
    x: Vector,
    kept: float,
    share: float,
    v: Vector,
    residual: Vector,
) -> None:
    """The new direction replaces `w_before`. x moves along it, and the residual along v."""
    for i in range(*span):
        w_before[i] = new = weights[0] * z[i] - weights[1] * w[i] - weights[2] * w_before[i]
        x[i] += length * new
        residual[i] = kept * residual[i] - share * v[i]
