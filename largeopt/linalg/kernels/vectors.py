"""Fused kernels on vectors. Memory traffic is the cost, so each does all it can in one pass."""

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.linalg.kernels.jit import inlined
from largeopt.linalg.kernels.threads import Span, kernel, kernel_merged_by

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_HALF_WORD = np.uint64(32)


@kernel
def dot(span: Span, x: Vector, y: Vector) -> float:
    total = 0.0
    for i in range(*span):
        total += x[i] * y[i]
    return total


@kernel
def gram(span: Span, x: Vector, y: Vector) -> tuple[float, float, float]:
    """x·x, x·y and y·y."""
    xx = xy = yy = 0.0
    for i in range(*span):
        xx += x[i] * x[i]
        xy += x[i] * y[i]
        yy += y[i] * y[i]
    return xx, xy, yy


@kernel
def squares(span: Span, x: Vector, weights: Vector | None) -> tuple[float, float]:
    """x·x and x·Wx."""
    plain = weighted = 0.0
    for i in range(*span):
        plain += x[i] * x[i]
        weighted += x[i] * (x[i] if weights is None else weights[i] * x[i])
    return plain, weighted


@kernel
def add_scaled(span: Span, x: Vector, alpha: float, y: Vector, out: Vector) -> None:
    """out = x + αy."""
    for i in range(*span):
        out[i] = x[i] + alpha * y[i]


@kernel
def copy_counting_nonfinite(span: Span, x: Vector, out: Vector) -> int:
    nonfinite = 0
    for i in range(*span):
        out[i] = x[i]
        nonfinite += not abs(x[i]) < np.inf
    return nonfinite


@inlined
def _hashed(value: float, place: int) -> np.uint64:
    bits = np.float64(value + 0.0).view(np.uint64)  # Adding zero turns −0 into 0.
    bits += np.uint64(place) * _GOLDEN
    bits = (bits ^ (bits >> _HALF_WORD)) * _GOLDEN
    bits = (bits ^ (bits >> _HALF_WORD)) * _GOLDEN
    return bits ^ (bits >> _HALF_WORD)


@kernel
def fingerprint(span: Span, x: Vector) -> int:
    total = np.uint64(0)
    for i in range(*span):
        total += _hashed(x[i], i)
    return total  # type: ignore[return-value]


@kernel
def copy_with_fingerprint(span: Span, x: Vector, out: Vector) -> tuple[int, int]:
    """Copies x. Returns a 64-bit hash of it, and how many entries are not finite."""
    total, nonfinite = np.uint64(0), 0
    for i in range(*span):
        out[i] = x[i]
        nonfinite += not abs(x[i]) < np.inf
        total += _hashed(x[i], i)
    return total, nonfinite  # type: ignore[return-value]


Survey = tuple[float, float, float, float]


def _merge_surveys(a: Survey, b: Survey) -> Survey:
    return max(a[0], b[0]), max(a[1], b[1]), max(a[2], b[2]), a[3] + b[3]


@kernel_merged_by(_merge_surveys)
def survey(span: Span, before: Vector, x: Vector, g: Vector, unit: float) -> Survey:
    """max |g|, max |x|, the largest change of an entry relative to max(|x|, unit), and Σ|g x|."""
    # The compiler vectorises a maximum of integers only, and sizes are ordered as their bits are.
    steepest = largest = change = np.int64(0)
    sensitivity = 0.0
    for i in range(*span):
        size, previous = abs(x[i]), abs(before[i])
        moved = abs(x[i] - before[i]) / max(size, previous, unit)
        steepest = max(steepest, np.float64(abs(g[i])).view(np.int64))
        largest = max(largest, np.float64(size).view(np.int64))
        change = max(change, np.float64(moved).view(np.int64))
        sensitivity += abs(g[i]) * size
    return (
        np.int64(steepest).view(np.float64),
        np.int64(largest).view(np.float64),
        np.int64(change).view(np.float64),
        sensitivity,
    )
