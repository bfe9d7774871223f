"""Total variation on a grid, with kernels that work on a line of the last axis at a time.

An image is [channel, line, cell], and its gradient [axis and channel, line, cell]. Past the last
cell a difference and its multiplier are zero. So the first cell takes the last for its neighbour.
"""

import math
from functools import cached_property, reduce

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Indices, Matrix, Vector
from largeopt.linalg.kernels.jit import inlined
from largeopt.linalg.kernels.threads import Span, allocating_kernel, kernel, row_blocks
from largeopt.linalg.operators import Operator, SparseOperator
from largeopt.nonsmooth.norms import Coupled, Norm, Proximal

WORK_FOR_EACH = 8  # cell, in entries of a sparse product


class GridVariation(Coupled):
    def __init__(self, weights: Vector, sides: tuple[int, ...], channels: int) -> None:
        self.sides = sides = tuple(side for side in sides if side > 1) or (1,)
        Norm.__init__(self, weights, len(sides) * channels)
        self.channels, self.norm_squared = channels, 4.0 * len(sides)
        lines = np.arange(math.prod(sides[:-1])).reshape(sides[:-1])
        self._shape = -1, lines.size, sides[-1]
        self._blocks = row_blocks(lines.size, WORK_FOR_EACH * weights.size)
        axes = range(lines.ndim)
        after = [lines.take(np.arange(1, sides[k] + 1), k, mode="clip") for k in axes]
        before = [np.roll(lines, 1, k) for k in axes]
        self._after, self._before = np.array([after, before], np.int64).reshape(2, -1, lines.size)

    @cached_property
    def operator(self) -> Operator:  # type: ignore[override]
        def along(axis: int) -> Operator:
            factors = [sp.eye_array(side) for side in (self.channels, *self.sides)]
            side = self.sides[axis]
            factors[axis + 1] = sp.eye_array(side, k=1) - sp.diags_array(
                1.0 * (np.arange(side) < side - 1)
            )
            return reduce(lambda a, b: sp.kron(a, b, "csr"), factors)  # type: ignore[no-any-return]

        return SparseOperator(sp.csr_array(sp.vstack(list(map(along, range(len(self.sides)))))))

    def force(self, y: Matrix) -> Vector:
        out = np.empty(self.channels * self.weights.size)
        self._primal_point(Proximal(np.zeros(out.size), -1.0, None, out, 0), y, out)
        return out

    def multipliers(self, x: Vector, gradient: Vector, guess: Matrix) -> Matrix:
        """A guess from a saved run may not be zero past the last cell."""
        y = super().multipliers(x, gradient, guess)
        for axis, along in enumerate(y.reshape(-1, self.channels, *self.sides)):
            np.moveaxis(along, axis + 1, 0)[-1] = 0.0
        return y

    @cached_property
    def greatest_force(self) -> Vector:
        weights = self.weights.reshape(self.sides)
        total = sum(weights + np.roll(weights, 1, axis) for axis in range(weights.ndim))
        return np.tile(np.ravel(total), self.channels)

    def value(self, x: Vector) -> float:
        return self.gap(x, np.zeros((self.width, self.weights.size)))

    def gap(self, x: Vector, y: Matrix) -> float:
        gap: float = _gap.over(self._blocks, self._after, *self._by_lines(self.weights, x, y))
        return gap

    def _primal_point(self, problem: Proximal, y: Matrix, out: Vector) -> None:
        box, step = problem.box, float(problem.step)
        bounds = box and self._by_lines(box.lower, box.upper)
        arrays = self._by_lines(problem.centre, y, out)
        _primal_point.over(self._blocks, self._before, step, bounds, *arrays)

    def _dual_step(self, x: Vector, rate: float, momentum: float, y: Matrix, ahead: Matrix) -> None:
        arrays = self._by_lines(self.weights, x, y, ahead)
        _dual_step.over(self._blocks, self._after, rate, momentum, *arrays)

    def _by_lines(self, *arrays: Matrix) -> tuple[Matrix, ...]:
        return tuple(array.reshape(self._shape) for array in arrays)


@inlined
def _difference(after: Indices, x: Matrix, entry: int, line: int, out: Vector) -> None:
    """One entry of the gradient along a line."""
    axis, channel = divmod(entry, len(x))
    here, size = x[channel, line], out.size
    if axis < len(after):
        there = x[channel, after[axis, line]]
    else:
        there, size, out[-1] = here[1:], size - 1, 0.0
    for i in range(size):
        out[i] = there[i] - here[i]


@kernel
def _primal_point(
    lines: Span,
    before: Indices,
    step: float,
    bounds: tuple[Matrix, Matrix] | None,
    centre: Matrix,
    y: Matrix,
    x: Matrix,
) -> None:
    """x = centre − step·Kᵀy, clipped."""
    channels = len(x)
    for line in range(*lines):
        for channel in range(channels):
            out, start = x[channel, line], centre[channel, line]
            last = y[len(before) * channels + channel, line]
            out[0] = start[0] + step * last[0]
            for i in range(out.size - 1):
                out[i + 1] = start[i + 1] + step * (last[i + 1] - last[i])
            for axis in range(len(before)):
                entry = y[axis * channels + channel]
                here, there = entry[line], entry[before[axis, line]]
                for i in range(out.size):
                    out[i] += step * (here[i] - there[i])
            if bounds is not None:
                lower, upper = bounds[0][channel, line], bounds[1][channel, line]
                for i in range(out.size):
                    value = lower[i] if out[i] < lower[i] else out[i]
                    out[i] = upper[i] if value > upper[i] else value


@allocating_kernel
def _dual_step(
    lines: Span,
    after: Indices,
    rate: float,
    momentum: float,
    weights: Matrix,
    x: Matrix,
    y: Matrix,
    ahead: Matrix,
) -> None:
    """y becomes the projection of ahead + rate·Kx, and `ahead` goes on beyond it."""
    slope, share = np.empty(x.shape[2]), np.zeros(x.shape[2])
    for line in range(*lines):
        for entry in range(len(y)):
            _difference(after, x, entry, line, slope)
            free = ahead[entry, line]
            for i in range(slope.size):
                free[i] = value = free[i] + rate * slope[i]
                share[i] = value * value + (share[i] if entry else 0.0)
        radius = weights[0, line]
        for i in range(slope.size):
            length = math.sqrt(share[i])
            share[i] = radius[i] / length if length > radius[i] else 1.0
        for entry in range(len(y)):
            free, own = ahead[entry, line], y[entry, line]
            for i in range(slope.size):
                value = free[i] * share[i]
                free[i], own[i] = value + momentum * (value - own[i]), value


@allocating_kernel
def _gap(lines: Span, after: Indices, weights: Matrix, x: Matrix, y: Matrix) -> float:
    slope, squares = np.empty(x.shape[2]), np.zeros(x.shape[2])
    value = paired = 0.0
    for line in range(*lines):
        for entry in range(len(y)):
            _difference(after, x, entry, line, slope)
            own, radius = y[entry, line], weights[0, line]
            for i in range(slope.size):
                squares[i] = slope[i] * slope[i] + (squares[i] if entry else 0.0)
            for i in range(slope.size):
                paired += own[i] * slope[i]
        for i in range(slope.size):
            value += radius[i] * math.sqrt(squares[i])
    return value - paired
