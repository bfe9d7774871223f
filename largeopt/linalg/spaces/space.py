"""The vector space of the unknowns: all inner products and norms go through it."""

import math
import weakref
from itertools import accumulate
from typing import NamedTuple, TypeVar

import numpy as np

from largeopt.linalg.arrays import Mask, Vector, inner
from largeopt.linalg.kernels import vectors
from largeopt.linalg.kernels.threads import SMALLEST_THREADED, add, span
from largeopt.linalg.operators import Operator
from largeopt.linalg.spaces.ranks import ALONE, Merge, Ranks

T = TypeVar("T")

_TINY = 1e-300
POOLED = 100_000  # values


class Survey(NamedTuple):
    """What the stop rule reads off a step."""

    steepest: float  # max |g|
    largest: float  # max |x|
    change: float  # the largest relative change of an entry of x
    sensitivity: (
        float  # Σ|g x|: to first order, what f would lose if every entry of x were to double
    )


class Space:
    """Rⁿ with the Euclidean inner product."""

    # The matrix of the inner product, and its inverse, which turns a gradient into the direction
    # of steepest ascent. None is the identity.
    metric: Operator | None = None
    riesz: Operator | None = None

    def __init__(self, size: int, ranks: Ranks = ALONE) -> None:
        """This process holds `size` entries of each vector, out of `dimension`."""
        self.size, self.ranks, self.span = size, ranks, span(size)
        self.starts = [0, *accumulate(ranks.gathered(size))]  # of each rank's slice, and the end
        self.dimension, self.offset = self.starts[-1], self.starts[ranks.rank]
        self._spare: list[Vector] = []

    def total(self, sums: T, merge: Merge = add) -> T:
        """Sums from a fused kernel, over the whole vector."""
        return self.ranks.merged(sums, merge) if self.ranks.is_shared else sums

    def any(self, mask: Mask) -> bool:
        return self.total(bool(mask.any()), max)

    def all(self, mask: Mask) -> bool:
        return self.total(bool(mask.all()), min)

    def dot(self, gradient: Vector, step: Vector) -> float:
        """The plain pairing, which no metric changes."""
        return self.total(vectors.dot(self.span, gradient, step))

    def squares(self, values: Vector) -> float:
        """Their sum, for any number of values."""
        return self.total(inner(values, values))

    def gram(self, x: Vector, y: Vector) -> tuple[float, float, float]:
        """The inner products ⟨x, x⟩, ⟨x, y⟩ and ⟨y, y⟩ of two steps."""
        return self.total(vectors.gram(self.span, x, y))

    def lowered(self, step: Vector) -> Vector:
        """The gradient of ½‖step‖²."""
        return step if self.metric is None else self.metric.times(step)

    def norm(self, step: Vector) -> float:
        return math.sqrt(self.dot(step, step))

    def residual_norm(self, residual: Vector) -> float:
        """The Euclidean norm, in which linear systems are solved whatever the metric."""
        return math.sqrt(self.dot(residual, residual))

    def optimality(self, gradient: Vector, survey: Survey) -> float:
        """The size of a gradient, for the default stop rule."""
        return survey.steepest

    def survey(self, before: Vector, x: Vector, gradient: Vector, unit: float) -> Survey:
        """Measures the step from `before` to `x`. Entries below `unit` count as that large."""
        own = vectors.survey(self.span, before, x, gradient, max(unit, _TINY))
        return Survey(*self.total(own, vectors.survey.merge))

    def largest(self, x: Vector) -> float:
        return self.survey(x, x, x, 1.0).largest

    def nth_largest(self, x: Vector, count: int) -> float:
        """Or the least entry, if there are fewer."""

        def top(*parts: Vector) -> Vector:
            joined = np.concatenate(parts)
            return np.partition(joined, -count)[-count:] if joined.size > count else joined

        return float(self.total(top(x), top).min())

    def quantile(self, values: Vector, share: float) -> float:
        """Of any number of values. Ranks pool samples of theirs, at one stride."""
        if self.ranks.is_shared:
            stride = 1 + self.total(values.size) // POOLED
            values = np.concatenate(self.ranks.gathered(np.sort(values)[stride // 2 :: stride]))
        return float(np.quantile(values, share))

    def moved(self, x: Vector, length: float, direction: Vector) -> Vector:
        out = self.empty()
        vectors.add_scaled(self.span, x, float(length), direction, out)
        return out

    def copy(self, x: Vector) -> Vector:
        out = self.empty()
        vectors.copy_counting_nonfinite(self.span, x, out)
        return out

    def finite_copy(self, x: Vector) -> Vector | None:
        """A copy of x, or None if it has an entry, on this rank, that is not finite."""
        out = self.empty()
        return None if vectors.copy_counting_nonfinite(self.span, x, out) else out

    def fingerprinted_copy(self, x: Vector) -> tuple[Vector, int | None]:
        """A copy of x and its hash, which is None if an entry is not finite."""
        out = self.empty()
        own, nonfinite = vectors.copy_with_fingerprint(self.span, x, out)
        # The odd factor tells equal slices on different ranks apart.
        fingerprint, nonfinite = self.total((int(own) * (2 * self.offset + 1), nonfinite))
        return out, None if nonfinite else fingerprint % 2**64

    def random(self, seed: int) -> Vector:
        """Entries uniform in (−1, 1), the same every time and however they are spread."""
        return np.random.Generator(np.random.PCG64(seed).advance(self.offset)).uniform(
            -1.0, 1.0, self.size
        )

    def empty(self) -> Vector:
        """A vector to fill. Its memory is used again once nobody holds it or a view of it.

        Fresh pages from the system cost more than the pass that fills them.
        """
        if self.size < SMALLEST_THREADED:
            return np.empty(self.size)
        memory = self._spare.pop() if self._spare else np.empty(self.size)
        lease = np.frombuffer(memory.data)
        weakref.finalize(lease, _take_back, weakref.ref(self), memory).atexit = False
        return lease


def _take_back(owner: weakref.ref[Space], memory: Vector) -> None:
    if (space := owner()) is not None:
        space._spare.append(memory)
