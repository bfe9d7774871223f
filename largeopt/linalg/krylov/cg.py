"""Preconditioned truncated conjugate gradients (Hestenes and Stiefel 1952, Steihaug 1983)."""

import math
from collections.abc import Callable
from typing import Any

from largeopt.linalg.arrays import Vector
from largeopt.linalg.kernels import csr, vectors
from largeopt.linalg.kernels.jit import jittable
from largeopt.linalg.kernels.threads import SHORT, Span, kernel
from largeopt.linalg.krylov.solve import Krylov, Stop, System
from largeopt.linalg.krylov.stencil import as_stencil
from largeopt.linalg.operators import DenseOperator, DiagonalOperator, Operator, SparseOperator
from largeopt.linalg.spaces.space import Space, T

# Compiled iterations return to Python, for the clock and Ctrl-C, after this many nonzeros.
_BURST_WORK = 10_000_000
# A solve that is still going after this many steps will repay a change of storage.
_REPACK_AFTER = 25
_MOST_COMPILED_DENSE = 50  # rows. Past them the BLAS is worth a call from Python.


class ConjugateGradients(Krylov):
    """On negative curvature `x` goes to the boundary if there is one, and otherwise stays where it
    was. Then `direction` is that p, with p·Ap = `curvature` and slope −`descent`."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.direction, self._product = system.space.empty(), system.space.empty()
        self.decrease = self.descent = self.curvature = 0.0

    def _restart(self) -> None:
        space, matrix, preconditioner = self.system.space, self.matrix, self.preconditioner
        if preconditioner is None:
            self.direction[:] = self.residual
        else:
            preconditioner.apply(self.residual, self.direction)
        self.descent = space.dot(self.residual, self.direction)
        self.stop = Stop.UNFINISHED if 0 < self.descent < math.inf else Stop.BAD_PRECONDITIONER

        weights = preconditioner.weights if isinstance(preconditioner, DiagonalOperator) else None
        self._weights, self._opaque = weights, preconditioner if weights is None else None
        self._preconditioned = self.residual if self._opaque is None else space.empty()
        # The loop is compiled whole unless it must call Python: an operator, a metric, the threads.
        self._entries: csr.Csr | None = None
        is_tiny = isinstance(matrix, DenseOperator) and space.size <= _MOST_COMPILED_DENSE
        is_serial = isinstance(matrix, SparseOperator) and len(matrix.blocks) == 1
        if (is_tiny or is_serial) and not (self._opaque or space.riesz):
            self._entries = matrix.arrays

    def _advance(self, most_steps: int) -> None:
        system, space, entries = self.system, self.system.space, self._entries
        if self.steps == _REPACK_AFTER and not (entries or self._opaque):
            self._repack()
        burst = 1 + (_BURST_WORK // (space.size + entries[2].size) if entries else 0)
        tolerance, allowed = system.tolerance, min(burst, most_steps)
        if system.at_least_two_steps and self.steps == 0:
            tolerance, allowed = min(tolerance, 1e-14 * self.first_norm), 1
        iterate: Callable[..., Any] = _iterate
        if entries:
            iterate = _iterate.on_small if space.size <= SHORT else _iterate.compiled
        operands = (None, None) if entries else (space, self.matrix)
        work = self.x, self.residual, self._preconditioned, self.direction, self._product
        stop, steps, self.descent, self.curvature, decrease, self.residual_norm = iterate(
            space.span,
            *operands,
            entries,
            self._opaque,
            self._weights,
            work,
            self.descent,
            self.residual_norm,
            tolerance,
            system.radius,
            allowed,
        )
        self.stop = Stop(stop)
        self.steps += steps
        self.decrease += decrease

    def _repack(self) -> None:
        if isinstance(self.matrix, SparseOperator) and len(self.matrix.blocks) > 1:
            self.matrix = as_stencil(self.matrix) or self.matrix


@jittable
def _iterate(
    span: Span,
    space: Space | None,
    operator: Operator | None,
    entries: csr.Csr | None,
    preconditioner: Operator | None,
    weights: Vector | None,
    work: tuple[Vector, Vector, Vector, Vector, Vector],
    rz: float,
    norm: float,
    tolerance: float,
    radius: float,
    steps: int,
) -> tuple[Stop, int, float, float, float, float]:
    """Returns why it stopped, the steps taken, r·z, p·Ap, the model's decrease and ‖r‖.

    A is `operator` or `entries`. The preconditioner is `preconditioner`, the diagonal `weights` or
    neither. Numba drops the branches whose argument is None, which leaves no Python in the loop.
    """
    x, r, z, p, q = work
    curvature = decrease = 0.0
    for step in range(1, steps + 1):
        if entries is not None:
            curvature = csr.quadratic_form(span, entries, p, q)
        if operator is not None:
            curvature = operator.quadratic_form(p, q)
        curvature = _total(space, curvature)
        if not math.isfinite(curvature):
            return Stop.NOT_FINITE, step, rz, curvature, decrease, norm

        reach = _reach(span, space, x, p, radius) if radius < math.inf else math.inf
        if curvature <= 0 or rz >= reach * curvature:
            if reach < math.inf:
                vectors.add_scaled(span, x, reach, p, x)
                decrease += reach * (rz - reach * curvature / 2)
            stop = Stop.NEGATIVE_CURVATURE if curvature <= 0 else Stop.BOUNDARY
            return stop, step, rz, curvature, decrease, norm

        alpha = rz / curvature
        decrease += alpha * rz / 2
        rr, next_rz = _total(space, _update_residual(span, alpha, q, weights, r))
        norm = math.sqrt(rr)
        if preconditioner is not None and norm > tolerance:
            preconditioner.apply(r, z)
            next_rz = _total(space, vectors.dot(span, r, z))
        if norm <= tolerance or not 0 < next_rz < math.inf:
            vectors.add_scaled(span, x, alpha, p, x)
            stop = Stop.CONVERGED if norm <= tolerance else Stop.BAD_PRECONDITIONER
            return stop, step, rz, curvature, decrease, norm
        _advance(span, alpha, next_rz / rz, weights, z, x, p)
        rz = next_rz
    return Stop.UNFINISHED, steps, rz, curvature, decrease, norm


@jittable
def _total(space: Space | None, sums: T) -> T:
    return sums if space is None else space.total(sums)


@jittable
def _reach(span: Span, space: Space | None, x: Vector, p: Vector, radius: float) -> float:
    """The τ ≥ 0 with ‖x + τp‖ = radius."""
    xx, xp, pp = vectors.gram(span, x, p) if space is None else space.gram(x, p)
    room = max(radius * radius - xx, 0.0)
    root = math.sqrt(xp * xp + pp * room)
    if xp > 0:
        return room / (root + xp)
    return (root - xp) / pp if pp > 0 else 0.0


@kernel
def _update_residual(
    span: Span, alpha: float, q: Vector, weights: Vector | None, r: Vector
) -> tuple[float, float]:
    """r −= αq. Returns r·r and r·Wr."""
    rr = rz = 0.0
    for i in range(*span):
        r[i] = value = r[i] - alpha * q[i]
        rr += value * value
        rz += value * (value if weights is None else weights[i] * value)
    return rr, rz


@kernel
def _advance(
    span: Span, alpha: float, beta: float, weights: Vector | None, z: Vector, x: Vector, p: Vector
) -> None:
    """x += αp, then p = Wz + βp."""
    for i in range(*span):
        old = p[i]
        x[i] += alpha * old
        p[i] = (z[i] if weights is None else weights[i] * z[i]) + beta * old
