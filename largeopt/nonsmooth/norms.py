"""A penalty Σ wᵢ‖(Kx)ᵢ‖₂, whose multipliers yᵢ lie in balls of radius wᵢ.

Kx and y have a column for each group i, and a row for each of its `width` entries.
"""

import math
from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Indices, Matrix, Vector, inner
from largeopt.linalg.composite.normal import Normal
from largeopt.linalg.kernels.threads import Span, kernel, span
from largeopt.linalg.krylov.lanczos import lanczos
from largeopt.linalg.operators import Operator, SparseOperator, row_sizes
from largeopt.linalg.spaces.box import Box
from largeopt.linalg.spaces.space import Space

FIRST_BATCH = 4  # dual steps
FORCING = 0.5  # The duality gap of a proximal point may be this share of its squared distance.
LANCZOS_STEPS, MARGIN = 30, 1.03  # for ‖K‖²


class Proximal(NamedTuple):
    """Minimise the penalty + ½ Σ (x − centre)²/step within the box."""

    centre: Vector
    step: Vector | float
    box: Box | None
    origin: Vector  # A rough answer will do if it is far from here.
    most_steps: int


def lengths(groups: Matrix) -> Vector:
    if len(groups) == 1:
        return np.asarray(np.abs(groups[0]))
    return np.asarray(np.sqrt(np.einsum("ij,ij->j", groups, groups)))


class Norm:
    operator: Operator

    def __init__(self, weights: Vector, width: int) -> None:
        self.weights, self.width = weights, width

    def scaled(self, factor: float) -> Self:
        if factor == 1:
            return self
        other = copy(self)
        other.weights, other.greatest_force = factor * self.weights, factor * self.greatest_force
        return other

    def image(self, x: Vector) -> Matrix:
        return self.operator.times(x).reshape(self.width, -1)

    def force(self, y: Matrix) -> Vector:
        """Kᵀy."""
        return self.operator.transposed_times(y.ravel())

    @cached_property
    def greatest_force(self) -> Vector:
        """About |K|ᵀw: the most that the penalty can pull on each unknown."""
        raise NotImplementedError

    def value(self, x: Vector) -> float:
        return inner(self.weights, lengths(self.image(x)))

    def gap(self, x: Vector, y: Matrix) -> float:
        """It is zero if y is a subgradient at Kx."""
        image = self.image(x)
        return inner(self.weights, lengths(image)) - inner(y.ravel(), image.ravel())

    def projected(self, groups: Matrix) -> Matrix:
        if self.width == 1:
            return np.clip(groups, -self.weights, self.weights)
        return np.asarray(
            groups * (self.weights / np.maximum(lengths(groups), self.weights + 1e-300))
        )

    def multipliers(self, x: Vector, gradient: Vector, guess: Matrix) -> Matrix:
        """The best that can be had at no cost."""
        return self.projected(guess)

    def proximal(self, problem: Proximal, y: Matrix) -> tuple[Vector, Matrix, int]:
        """Its x and multipliers, from a guess at those, and the dual steps that this took."""
        raise NotImplementedError


class Separable(Norm):
    """K = I. A group is an unknown, or the two parts of a complex one."""

    @cached_property
    def operator(self) -> Operator:  # type: ignore[override]
        return SparseOperator(sp.eye_array(self.width * self.weights.size, format="csr"))

    def image(self, x: Vector) -> Matrix:
        return x.reshape(self.width, -1)

    def force(self, y: Matrix) -> Vector:
        return y.ravel()

    @cached_property
    def greatest_force(self) -> Vector:
        return self.weights if self.width == 1 else np.tile(self.weights, self.width)

    def value(self, x: Vector) -> float:
        return _weighted_sum(span(x.size), self.weights, x) if self.width == 1 else super().value(x)

    def gap(self, x: Vector, y: Matrix) -> float:
        """Its `multipliers` leave none."""
        return 0.0

    def multipliers(self, x: Vector, gradient: Vector, guess: Matrix) -> Matrix:
        if self.width == 1:
            _subgradient(span(x.size), x, gradient, self.weights, y := np.empty(x.size))
            return y[None]
        groups, sizes = self.image(x), lengths(self.image(x))
        along = groups / np.where(sizes > 0, sizes, 1.0) * self.weights
        return np.where(sizes > 0, along, self.projected(-self.image(gradient)))

    def proximal(self, problem: Proximal, y: Matrix) -> tuple[Vector, Matrix, int]:
        """Soft thresholding. The parts of an unknown have one step."""
        centre = self.image(problem.centre)
        reach = self.weights * np.ravel(problem.step)[: self.weights.size]
        if self.width == 1:
            x = (centre - np.clip(centre, -reach, reach)).ravel()
        else:
            x = (centre * np.maximum(1 - reach / (lengths(centre) + 1e-300), 0.0)).ravel()
        return x if problem.box is None else problem.box.clipped(x), y, 0

    def restricted(self, groups: Indices) -> "Separable":
        return Separable(self.weights[groups], self.width)


class Coupled(Norm):
    """Its proximal point comes from accelerated steps on the dual (Beck and Teboulle 2009)."""

    def __init__(self, weights: Vector, width: int, operator: Operator) -> None:
        super().__init__(weights, width)
        self.operator, space = operator, Space(operator.shape[1])
        *_, spectrum = lanczos(space, Normal(operator, None), LANCZOS_STEPS)
        self.norm_squared = MARGIN * float(spectrum.ritz_values[-1]) or 1.0

    @cached_property
    def greatest_force(self) -> Vector:
        entries = self.operator.entries()
        transposed = self.operator.H if entries is None else SparseOperator(entries.T.tocsr())
        return row_sizes(transposed, np.tile(self.weights, self.width))

    def proximal(self, problem: Proximal, y: Matrix) -> tuple[Vector, Matrix, int]:
        step, x = float(problem.step), np.empty(problem.centre.size)
        y, ahead, rate = y.copy(), y.copy(), 1 / (step * self.norm_squared)
        done, t = 0, 1.0
        while True:
            for _ in range(batch := max(FIRST_BATCH, done // 2)):
                t, before = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
                self._primal_point(problem, ahead, x)
                self._dual_step(x, rate, (before - 1) / t, y, ahead)
            done += batch
            self._primal_point(problem, y, x)
            moved = x - problem.origin
            if done >= problem.most_steps or self.gap(x, y) <= FORCING * inner(moved, moved) / step:
                return x, y, done

    def _primal_point(self, problem: Proximal, y: Matrix, out: Vector) -> None:
        out[:] = problem.centre - problem.step * self.force(y)
        if problem.box is not None:
            out[:] = problem.box.clipped(out)

    def _dual_step(self, x: Vector, rate: float, momentum: float, y: Matrix, ahead: Matrix) -> None:
        new = self.projected(ahead + rate * self.image(x))
        ahead[:] = new + momentum * (new - y)
        y[:] = new


@kernel
def _weighted_sum(span: Span, weights: Vector, x: Vector) -> float:
    total = 0.0
    for i in range(*span):
        total += weights[i] * abs(x[i])
    return total


@kernel
def _subgradient(span: Span, x: Vector, gradient: Vector, weights: Vector, y: Vector) -> None:
    """The one at x that is nearest to −gradient."""
    for i in range(*span):
        wanted = -gradient[i] if x[i] == 0 else math.copysign(math.inf, x[i])
        wanted = weights[i] if wanted > weights[i] else wanted
        y[i] = -weights[i] if wanted < -weights[i] else wanted
