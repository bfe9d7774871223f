"""Tests of a derivative against differences, and of an adjoint against its tangent.

Each looks along a random direction, so it costs a few evaluations at any n. If it fails, bisection
on the direction's entries finds one that is to blame.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from largeopt.core.point import EvaluationFailed
from largeopt.linalg.arrays import EPS, Vector
from largeopt.typing import Unchecked

Map = Callable[[Vector], Vector]

EXPONENTS = 5, 4, 6, 3, 2, 7, 8, 9, 10, 11, 12  # of the relative steps, in the order tried
MATCH, EXACT_MATCH = 1e-6, 1e-10  # relative errors that pass
SIGNAL = 20  # An error must be this many times the doubt in the differences.
VAGUE = 1e-2  # Differences that are no better than this confirm nothing.


class Finding(NamedTuple):
    """`verdict` is "correct", "wrong" or "unsure". `factor` is the claim over the truth."""

    name: str
    verdict: str
    error: float  # relative
    row: int | None = None
    column: int | None = None
    factor: float | None = None
    is_uniform: bool = False  # Whether every entry is off by that factor.

    def __str__(self) -> str:
        if self.verdict != "wrong":
            word = (
                "is correct"
                if self.verdict == "correct"
                else "could not be confirmed: differences agree only"
            )
            return f"The {self.name} {word} to {self.error:.0e}."
        place = (
            f"entry {self.column}" if self.row is None else f"row {self.row}, column {self.column}"
        )
        subject = "all of it" if self.is_uniform else place
        if self.factor is None or not np.isfinite(self.factor):
            return f"The {self.name} is wrong: {subject} should be zero or finite, and is not."
        fault = f"is {self.factor:.4g} times the true value"
        fault = "has the wrong sign" if abs(self.factor + 1) < 1e-3 else fault
        return f"The {self.name} is wrong: {subject} {'is missing' if self.factor == 0 else fault}."


def random_along(sizes: Vector, seed: int) -> Vector:
    """No entry is small by chance."""
    rng = np.random.default_rng(seed)
    return np.asarray(
        sizes * rng.uniform(0.5, 1.0, sizes.size) * rng.choice([-1.0, 1.0], sizes.size)
    )


def sizes_of(x: Vector) -> Vector:
    return np.where(x != 0, np.abs(x), min(np.abs(x).max(), 1.0) or 1.0)


def evened(sizes: Vector, slopes: Vector) -> Vector:
    """Sizes with which each entry counts about as much, so that a large one hides no small one."""
    shares = np.abs(np.nan_to_num(slopes)) * sizes
    least = float(np.quantile(shares[shares > 0], 0.1, method="lower")) if shares.any() else 1.0
    return np.asarray(sizes * least / np.maximum(shares, least))


def taylor_test(
    name: str, function: Map, claim: Map, x: Vector, directions: list[Vector]
) -> Finding:
    """(F(x + hv) − F(x − hv))/2h must tend to `claim(v)`, in every component."""
    findings = [_along(name, function, claim, x, v) for v in directions]
    return max(findings, key=lambda f: (f.verdict == "wrong", f is findings[0]))


def _along(name: str, function: Map, claim: Map, x: Vector, v: Vector) -> Finding:
    def difference(h: float, v: Vector) -> tuple[Vector, Vector]:
        ahead, behind = function(x + h * v), function(x - h * v)
        return (ahead - behind) / (2 * h), 4 * EPS * (np.abs(ahead) + np.abs(behind)) / h

    claimed, found = claim(v), dict[int, tuple[Vector, Vector]]()
    scale, least = np.abs(claimed), np.full(claimed.size, np.inf)
    for k in EXPONENTS:
        with suppress(EvaluationFailed):
            found[k] = slope, rounding = difference(10.0**-k, v)
            least = np.fmin(least, np.abs(slope - claimed) + rounding / 100)
            if (least <= MATCH * np.maximum(scale, 1e-3 * np.median(scale)) + 1e-300).all():
                break
    error = float(np.nan_to_num(least.max() / (scale.max() or 1.0), nan=np.inf))
    pairs = [k for k in sorted(found) if k + 1 in found]
    if not pairs or (least <= MATCH * scale).all():
        return Finding(name, "correct" if error <= VAGUE else "unsure", error)
    # If short steps change nothing, the least change that others make is the grain of F.
    changes = np.array([np.abs(slope) * 10.0**-k for k, (slope, _) in found.items()])
    grain = np.nan_to_num(np.where(changes > 0, changes, np.inf).min(axis=0), posinf=0.0)
    grain *= (changes == 0).any(axis=0)
    found = {k: (slope, rounding + grain * 10.0**k) for k, (slope, rounding) in found.items()}
    # For each component, the step whose neighbour agrees with it best.
    doubts = np.array([np.abs(found[k][0] - found[k + 1][0]) + found[k][1] for k in pairs])
    shares = doubts / (np.abs([found[k][0] for k in pairs]) + np.nan_to_num(scale) + 1e-300)
    best, each = shares.argmin(axis=0), np.arange(claimed.size)
    measured, doubt = np.array([found[k][0] for k in pairs])[best, each], doubts[best, each]
    is_wrong = ~(least <= SIGNAL * doubt + MATCH * np.maximum(scale, 1e-3 * np.median(scale)))
    if not is_wrong.any():
        return Finding(name, "correct" if error <= VAGUE else "unsure", error)
    row = int(
        np.where(
            is_wrong, np.nan_to_num(least / (doubt + MATCH * scale + 1e-300), nan=np.inf), 0
        ).argmax()
    )
    h = 10.0 ** -pairs[best[row]]
    finding = _located(name, lambda v: claim(v)[row], lambda v: difference(h, v)[0][row], v, error)
    is_uniform = (
        finding.is_uniform
        and (
            np.abs(claimed - (finding.factor or 0) * measured) <= 1e-3 * scale + SIGNAL * doubt
        ).all()
    )
    return finding._replace(row=row if claimed.size > 1 else None, is_uniform=bool(is_uniform))


def dot_product_test(name: str, tangent: Map, adjoint: Map, sizes: Vector) -> Finding:
    """w·Tv must equal v·Tᵀw to rounding."""
    image = tangent(random_along(sizes, 2))
    w = random_along(evened(np.ones(image.size), image), 3)
    back = adjoint(w)
    for v in random_along(sizes, 0), random_along(evened(sizes, back), 1):
        terms = w * tangent(v), v * back
        error = abs(terms[0].sum() - terms[1].sum()) / (
            float(np.linalg.norm(np.append(*terms))) or 1.0
        )
        if not error <= EXACT_MATCH:
            return _located(
                name, lambda v: v @ np.where(v != 0, back, 0), lambda v: w @ tangent(v), v, error
            )
    return Finding(name, "correct", max(error, EPS))


def _located(
    name: str,
    claimed: Callable[[Vector], Unchecked],
    measured: Callable[[Vector], Unchecked],
    v: Vector,
    error: float,
) -> Finding:
    def on(start: int, stop: int) -> tuple[float, float]:
        part = np.zeros_like(v)
        part[start:stop] = v[start:stop]
        return float(claimed(part)), float(measured(part))

    start, stop = 0, v.size
    whole = pair = on(start, stop)
    while stop - start > 1:
        middle = (start + stop) // 2
        left = on(start, middle)
        right = pair[0] - left[0], pair[1] - left[1]
        if not abs(left[0] - left[1]) < abs(right[0] - right[1]) and not (
            np.isfinite(left[0]) and np.isnan(right[0])
        ):
            stop, pair = middle, left
        else:
            start, pair = middle, right
    claim, truth = on(start, stop)
    factor = claim / truth if abs(truth) > 1e-8 * abs(claim) else None
    is_uniform = (
        factor is not None
        and v.size > 1
        and abs(whole[0] - factor * whole[1]) <= 1e-4 * abs(whole[0] - whole[1])
    )
    return Finding(name, "wrong", error, None, start, factor, bool(is_uniform))
