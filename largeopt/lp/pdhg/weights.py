"""The balance between the primal and the dual steps, which is set anew at each restart."""

import math
from typing import NamedTuple

from largeopt.linalg.arrays import EPS
from largeopt.lp.verdicts.checks import Errors

SMOOTHING = 0.7  # the share of the way that a weight moves, in its logarithm
IMBALANCE, STRONGEST_PULL = 30.0, 1e3
FURTHEST = 1e12  # from the first weight. Where there is no optimum, it would run to overflow.
WIDE_GAP = 0.1
NEGLIGIBLE = 0.1  # beside Q's share in the primal step, for A's


class Weights(NamedTuple):
    """With the metric's D, R and G, the steps are 1/(primal·D + quadratic·G) for x, primal/R for y,
    and `quadratic` for w. `shrink` shortens the first, if D or G has proved too small."""

    primal: float
    quadratic: float = 1.0
    shrink: float = 1.0


class Moves(NamedTuple):
    """The squared distances from the anchor, each in the norm of a matrix."""

    x_in_d: float
    y_in_r: float
    x_in_g: float = 0.0
    w_in_q: float = 0.0


def rebalanced(old: Weights, first: float, moves: Moves, errors: Errors) -> Weights:
    """Towards the weights in whose norm those moves are shortest.

    Where x or y is not unique, or has no limit, it drifts, and a weight would follow without end.
    So the primal weight is pulled back once it has left one kind of error far above the others, and
    Q's does not fall while the gap is wide.
    """
    floor = errors.gap / IMBALANCE + EPS  # Then only an error that exceeds the gap can pull.
    imbalance = max(errors.primal, floor) / max(errors.dual, floor)
    pull = _within(imbalance / _within(imbalance, 1.0, IMBALANCE), 1.0, STRONGEST_PULL)
    primal = _smoothed(old.primal, pull**2 * moves.y_in_r, moves.x_in_d)
    quadratic = _smoothed(old.quadratic, moves.w_in_q, moves.x_in_g)
    if errors.gap > WIDE_GAP:
        quadratic = max(quadratic, old.quadratic)
    # Any less would only shorten the dual step.
    least = NEGLIGIBLE * quadratic * moves.x_in_g / (moves.x_in_d or math.inf)
    return Weights(_within(max(primal, least), first, FURTHEST), quadratic, old.shrink)


def _smoothed(weight: float, dual_square: float, primal_square: float) -> float:
    if not (0 < dual_square < math.inf and 0 < primal_square < math.inf):
        return weight
    return float(weight ** (1 - SMOOTHING) * (dual_square / primal_square) ** (SMOOTHING / 2))


def _within(value: float, centre: float, factor: float) -> float:
    return min(max(value, centre / factor), centre * factor)
