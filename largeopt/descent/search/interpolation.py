"""Where a model of φ through two samples has its minimum. NaN means that it has none."""

import math

from largeopt.descent.search.line import Sample


def quadratic_minimizer(a: Sample, b: Sample) -> float:
    """From φ(a), φ′(a) and φ(b)."""
    width = b.t - a.t
    excess = b.change - a.change - a.slope * width
    return a.t - a.slope * width / (2 * excess) * width if excess > 0 else math.nan


def secant_minimizer(a: Sample, b: Sample) -> float:
    """From φ′(a) and φ′(b)."""
    curvature = (b.slope - a.slope) / (b.t - a.t)
    return a.t - a.slope / curvature if curvature > 0 else math.nan


def cubic_minimizer(a: Sample, b: Sample) -> float:
    """From both values and both slopes."""
    width = b.t - a.t
    # On u = (t − a)/width, and scaled against overflow, the cubic is s₀u + c₂u² + c₃u³.
    s0, s1, rise = a.slope * width, b.slope * width, b.change - a.change
    scale = max(abs(s0), abs(s1), abs(rise))
    if not 0 < scale < math.inf:
        return math.nan
    s0, s1, rise = s0 / scale, s1 / scale, rise / scale
    c2, c3 = 3 * rise - 2 * s0 - s1, s0 + s1 - 2 * rise
    discriminant = c2 * c2 - 3 * c3 * s0
    if not discriminant >= 0:
        return math.nan
    root = math.sqrt(discriminant)
    if c2 > 0:
        return a.t - width * s0 / (c2 + root)
    return a.t + width * (root - c2) / (3 * c3) if c3 > 0 else math.nan


def power_minimizer(a: Sample, b: Sample) -> float:
    """From φ(a) + φ′(a)u + cuᵖ, if p > 3. A cubic would creep back from so steep a wall."""
    width = b.t - a.t
    excess, bend = b.change - a.change - a.slope * width, (b.slope - a.slope) * width
    if not (excess > 0 and bend > 3 * excess and a.slope * width < 0):
        return math.nan
    return a.t + width * math.pow(-a.slope * width / bend, 1 / (bend / excess - 1))


def cubic_through_values(start: Sample, a: Sample, b: Sample) -> float:
    """From φ(0) = 0, φ′(0), φ(a) and φ(b)."""
    at_a, at_b = ((end.change / end.t - start.slope) / end.t for end in (a, b))
    cubic = (at_b - at_a) / (b.t - a.t)
    return cubic_minimizer(start, a._replace(slope=start.slope + a.t * (2 * at_a + cubic * a.t)))
