"""Preconditioned truncated conjugate gradients (Hestenes and Stiefel 1952, Steihaug 1983)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from largeopt.linalg.arrays import Mask, Vector
from largeopt.linalg.kernels import csr, vectors
from largeopt.linalg.kernels.jit import jittable
from largeopt.linalg.kernels.threads import SHORT, SMALLEST_THREADED, Span, kernel
from largeopt.linalg.krylov.stencil import as_stencil
from largeopt.linalg.operators import DenseOperator, DiagonalOperator, Operator, SparseOperator
from largeopt.linalg.space import Space, T

# Compiled iterations return to Python, for the clock and Ctrl-C, after this many nonzeros.
_BURST_WORK = 10_000_000
# A solve that is still going after this many steps will repay a change of storage.
_REPACK_AFTER = 25
_MOST_COMPILED_DENSE = 50  # rows. Past them the BLAS is worth a call from Python.


class Stop(IntEnum):
    UNFINISHED = 0
    CONVERGED = 1
    BOUNDARY = 2
    NEGATIVE_CURVATURE = 3
    BAD_PRECONDITIONER = 4  # It is not positive definite.
    NOT_FINITE = 5


@dataclass(frozen=True)
class Quadratic:
    """Minimise ½ x·Ax − b·x over ‖x‖ ≤ radius, until ‖b − Ax‖₂ ≤ tolerance."""

    space: Space
    matrix: Operator
    rhs: Vector
    tolerance: float
    max_steps: int
    radius: float = math.inf
    # Called between iterations. It ends the solve by raising.
    pulse: Callable[[], None] = lambda: None
    # One step can remove a stiff part that was nearly all of the residual and little of the answer.
    at_least_two_steps: bool = False
    free: Mask | None = None  # The other entries are held at zero by the matrix.
    # A further reason to stop, asked between iterations.
    enough: Callable[["ConjugateGradients"], bool] | None = None


class ConjugateGradients:
    """A solve from x = 0, which can be run in stages with different preconditioners.

    On negative curvature `x` goes to the boundary if there is one, and otherwise stays where it
    was. Then `direction` is that p, with p·Ap = `curvature` and slope −`descent`.
    """

    def __init__(self, quadratic: Quadratic) -> None:
        space = quadratic.space
        self.quadratic = quadratic
        self.x, self.residual = space.empty(), space.empty()
        self.x[:], self.residual[:] = 0.0, quadratic.rhs
        self.direction, self._product = space.empty(), space.empty()
        self.first_norm = self.residual_norm = space.residual_norm(self.residual)
        self.preconditioner: Operator | None = None
        self._matrix = quadratic.matrix
        self.steps = 0
        self.decrease = self.descent = self.curvature = 0.0
        self.stop = Stop.CONVERGED if self.first_norm <= quadratic.tolerance else Stop.UNFINISHED

    @property
    def wants_more(self) -> bool:
        """Whether another stage, perhaps with another preconditioner, could get further."""
        unfinished = self.stop in (Stop.UNFINISHED, Stop.BAD_PRECONDITIONER)
        return unfinished and self.steps < self.quadratic.max_steps

    @property
    def decades(self) -> float:
        """By how many powers of ten the residual has fallen."""
        return math.log10(max(self.first_norm, 1e-300) / max(self.residual_norm, 1e-300))

    def run(self, preconditioner: Operator | None, budget: float = math.inf) -> None:
        """Takes at most `budget` more steps. A new preconditioner restarts from the present x."""
        if not self.wants_more:
            return
        quadratic, space = self.quadratic, self.quadratic.space
        last = int(min(quadratic.max_steps, self.steps + budget))
        if self.steps == 0 or preconditioner is not self.preconditioner:
            self._restart(preconditioner)

        weights = preconditioner.weights if isinstance(preconditioner, DiagonalOperator) else None
        opaque = preconditioner if weights is None else None
        z = self.residual if opaque is None else space.empty()
        work = self.x, self.residual, z, self.direction, self._product

        # The loop is compiled whole unless it must call Python: an operator, a metric, the threads.
        threaded, entries, burst = space.size >= SMALLEST_THREADED, None, 1
        matrix = self._matrix
        is_tiny = isinstance(matrix, DenseOperator) and space.size <= _MOST_COMPILED_DENSE
        if (is_tiny or isinstance(matrix, SparseOperator)) and not (
            opaque or space.riesz or threaded
        ):
            entries = matrix.arrays
            burst += _BURST_WORK // (space.size + entries[2].size)

        while self.stop == Stop.UNFINISHED and self.steps < last:
            quadratic.pulse()
            if threaded and not opaque and self.steps == _REPACK_AFTER:
                self._repack()
            tolerance, allowed = quadratic.tolerance, min(burst, last - self.steps)
            if quadratic.at_least_two_steps and self.steps == 0:
                tolerance, allowed = min(tolerance, 1e-14 * self.first_norm), 1
            iterate: Callable[..., Any] = _iterate.compiled if entries else _iterate
            operands = (None, None) if entries else (space, self._matrix)
            stop, steps, self.descent, self.curvature, decrease, self.residual_norm = iterate(
                space.span, *operands, entries, opaque, weights, work,
                self.descent, self.residual_norm, tolerance, quadratic.radius, allowed,
            )  # fmt: skip
            self.stop = Stop(stop)
            self.steps += steps
            self.decrease += decrease
            going = self.stop in (Stop.UNFINISHED, Stop.BAD_PRECONDITIONER)
            if going and quadratic.enough and quadratic.enough(self):
                self.stop = Stop.CONVERGED

    def _repack(self) -> None:
        if isinstance(self._matrix, SparseOperator):
            self._matrix = as_stencil(self._matrix) or self._matrix

    def take_over(self, rival: "ConjugateGradients") -> None:
        """Carries on from where another solve of the same problem has got to."""
        steps = self.steps + rival.steps
        vars(self).update(vars(rival), steps=steps)

    def _restart(self, preconditioner: Operator | None) -> None:
        self.preconditioner = preconditioner
        if preconditioner is None:
            self.direction[:] = self.residual
        else:
            preconditioner.apply(self.residual, self.direction)
        self.descent = self.quadratic.space.dot(self.residual, self.direction)
        self.stop = Stop.UNFINISHED if 0 < self.descent < math.inf else Stop.BAD_PRECONDITIONER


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
    return vectors.squares(span, r, weights) if span[1] < SHORT else (rr, rz)


@kernel
def _advance(
    span: Span, alpha: float, beta: float, weights: Vector | None, z: Vector, x: Vector, p: Vector
) -> None:
    """x += αp, then p = Wz + βp."""
    for i in range(*span):
        old = p[i]
        x[i] += alpha * old
        p[i] = (z[i] if weights is None else weights[i] * z[i]) + beta * old
