"""What more can be learned from a step s and its change of gradient y than y = Hs."""

import math

LEAST_STRETCH, MOST_STRETCH = 0.1, 5.0
CLEAR = 600  # times the rounding of f
FADING = 0.7  # of the earlier steps' part in the diagonal, at each new one
TRUST, DOUBT = 0.7, 1.0  # The diagonal's power is TRUST·k/(k + DOUBT) after k + 1 steps.


def stretch(rise: float, first_slope: float, last_slope: float, rounding: float) -> float:
    """A factor for y, so that s·y is the curvature at the step's end and not the mean along it.

    That is the cubic's through both values and slopes (Zhang, Deng and Chen 1999).
    """
    bend, excess = last_slope - first_slope, 3 * (first_slope + last_slope) - 6 * rise
    if not (bend > 0 and CLEAR * rounding < abs(excess) < math.inf):
        return 1.0
    return min(max(1 + excess / bend, LEAST_STRETCH), MOST_STRETCH)


def diagonal_power(steps: int) -> float:
    """Of Σs²/Σy², entry by entry, that stands for the inverse Hessian's diagonal. The exact ½ would
    suit a Hessian that has nothing else."""
    return TRUST * (steps - 1) / (steps - 1 + DOUBT) / 2
