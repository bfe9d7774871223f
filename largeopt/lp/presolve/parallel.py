"""Rules that merge rows, or columns, which are multiples of each other."""

import numpy as np

from largeopt.linalg.arrays import Indices, Mask, Vector, scattered
from largeopt.lp.model import Solution
from largeopt.lp.presolve.reduction import Reduction, Tightening, one_for_each

SAME = 1e-14


def merge_rows(model: Reduction) -> None:
    entries = model.entries
    nothing = np.zeros(entries.shape[0])
    gone, kept, ratio = _multiples(entries.i, entries.j, entries.a, nothing, model.live_rows)
    if not gone.size:
        return
    tightening = Tightening(model.rows, kept, model.rows.at(gone).mapped(1 / ratio))
    model.drop_rows(gone)

    def undo(solution: Solution) -> None:
        solution.y[gone] = tightening.take_duals(solution.y) / ratio

    model.undo.append(undo)


def merge_columns(model: Reduction) -> None:
    """With costs in the same ratio, x_kept + ratio·x_gone is one variable.

    This also finds a free variable written as a difference, on which an interior point would drift.
    """
    entries = model.entries
    gone, kept, ratio = _multiples(entries.j, entries.i, entries.a, model.c, model.linear)
    if not gone.size:
        return
    single = one_for_each(kept, np.ones(kept.size, bool))
    gone, kept, ratio = gone[single], kept[single], ratio[single]
    of_gone, of_kept = model.columns.at(gone), model.columns.at(kept)
    for side, extra in zip(model.columns, of_gone.mapped(ratio), strict=True):
        side[kept] += extra
    model.drop_columns(gone)

    def undo(solution: Solution) -> None:
        x, _, z = solution
        possible = of_kept.mapped(-1 / ratio, -x[kept])
        x[gone] = np.clip(np.clip(0.0, *possible), *of_gone)
        x[kept] -= ratio * x[gone]
        z[gone] = ratio * z[kept]

    model.undo.append(undo)


def _multiples(
    line: Indices, place: Indices, values: Vector, cost: Vector, eligible: Mask
) -> tuple[Indices, Indices, Vector]:
    """Lines `gone` that are `ratio` times lines `kept`, cost included, found by hashing."""
    pivot = np.zeros(cost.size)
    pivot[line] = values  # the last entry of each line
    lines = np.flatnonzero(eligible & (pivot != 0))
    weights = scattered(place.max(initial=0) + 1)[place]
    # The arctangent keeps a small entry from being lost beside a large one.
    terms = weights * np.arctan(values / pivot[line])
    pattern = np.bincount(line, weights, cost.size)[lines]
    content = np.bincount(line, terms, cost.size)[lines]
    price = cost[lines] / pivot[lines]

    order = np.argsort(pattern + content + np.arctan(price))
    lines, pattern, content, price = lines[order], pattern[order], content[order], price[order]
    repeats = np.zeros(lines.size, bool)
    repeats[1:] = (
        (np.diff(pattern) == 0)
        & (np.abs(np.diff(content)) <= SAME)
        & (np.abs(np.diff(price)) <= SAME * np.abs(price[1:]))
    )
    gone, kept = lines[repeats], lines[~repeats][(~repeats).cumsum() - 1][repeats]
    return gone, kept, pivot[gone] / pivot[kept]
