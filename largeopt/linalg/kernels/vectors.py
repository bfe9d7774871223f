"""Fused kernels on vectors. Memory traffic is the cost, so each does all it can in one pass."""

from typing import Any

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.linalg.kernels.jit import inlined
from largeopt.linalg.kernels.threads import Span, exact_kernel, kernel, kernel_merged_by

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_HALF_WORD = np.uint64(32)


def sums_in_order(terms: Vector) -> Vector:
    """Along the last axis, rounded as a loop would round them."""
    if not terms.size:
        return np.zeros(terms.shape[:-1])
    return np.add.accumulate(terms, axis=-1)[..., -1] + 0.0


@kernel
def dot(span: Span, x: Vector, y: Vector) -> float:
    total = 0.0
    for i in range(*span):
        total += x[i] * y[i]
    return total


@dot.in_numpy
def _dot(span: Span, x: Vector, y: Vector) -> float:
    return float(sums_in_order(x * y))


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
def add_scaled(span: Span, x: Vector, alpha: float, y: Vector, out: Vector) -> None:
    """out = x + αy."""
    for i in range(*span):
        out[i] = x[i] + alpha * y[i]


@exact_kernel
def copy_counting_nonfinite(span: Span, x: Vector, out: Vector) -> int:
    nonfinite = 0
    for i in range(*span):
        out[i] = x[i]
        nonfinite += not abs(x[i]) < np.inf
    return nonfinite


@copy_counting_nonfinite.in_numpy
def _copy_counting_nonfinite(span: Span, x: Vector, out: Vector) -> int:
    out[:] = x
    return x.size - int(np.count_nonzero(np.isfinite(x)))


@inlined
def _hashed(value: Any, place: Any) -> Any:
    """It takes arrays of them too."""
    bits = np.float64(value + 0.0).view(np.uint64)  # Adding zero turns −0 into 0.
    bits += np.uint64(place) * _GOLDEN
    bits = (bits ^ (bits >> _HALF_WORD)) * _GOLDEN
    bits = (bits ^ (bits >> _HALF_WORD)) * _GOLDEN
    return bits ^ (bits >> _HALF_WORD)


@exact_kernel
def fingerprint(span: Span, x: Vector) -> int:
    total = np.uint64(0)
    for i in range(*span):
        total += _hashed(x[i], i)
    return total  # type: ignore[return-value]


@exact_kernel
def copy_with_fingerprint(span: Span, x: Vector, out: Vector) -> tuple[int, int]:
    """Copies x. Returns a 64-bit hash of it, and how many entries are not finite."""
    total, nonfinite = np.uint64(0), 0
    for i in range(*span):
        out[i] = x[i]
        nonfinite += not abs(x[i]) < np.inf
        total += _hashed(x[i], i)
    return total, nonfinite  # type: ignore[return-value]


@fingerprint.in_numpy
def _fingerprint(span: Span, x: Vector) -> int:
    return int(_hashed(x, np.arange(x.size)).sum())


@copy_with_fingerprint.in_numpy
def _copy_with_fingerprint(span: Span, x: Vector, out: Vector) -> tuple[int, int]:
    return _fingerprint(span, x), _copy_counting_nonfinite(span, x, out)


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


@survey.in_numpy
def _survey(span: Span, before: Vector, x: Vector, g: Vector, unit: float) -> Survey:
    sizes, slopes = np.abs(x), np.abs(g)
    moved = np.abs(x - before) / np.maximum(np.maximum(sizes, np.abs(before)), unit)
    steepest, largest, change = np.array([slopes, sizes, moved]).max(axis=1, initial=0.0).tolist()
    return steepest, largest, change, float(sums_in_order(slopes * sizes))
