"""The sizes that make a constrained problem free of units."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from largeopt.core.scales import TINY
from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.operators import DenseOperator, Operator, row_sizes
from largeopt.linalg.spaces.box import Box

STEEPEST = 100.0  # Gradients from 1 up to this are left unscaled.
BADLY_SCALED = 1e6  # A smaller spread of the unknowns' sizes is left alone, as is its root from 1.
SWEEPS = 20  # over the rows and the columns, to equilibrate them
FEW, UNEVEN_SHARE = 100, 0.1  # With more unknowns, this share of the rows must call for units.
SCATTER = 3.0  # of the logarithms of entries. One that is further out counts for less.
CLEARLY = 1.0  # a change in the scatter of logarithms
PRIOR = 0.01  # weight of the guess that a size is 1, which settles a tie


class Units(NamedTuple):
    """Of f, of each constraint and of each unknown. The methods' constants are for the problem
    divided by these."""

    f: float
    rows: Vector
    x: Vector

    @property
    def curvature(self) -> Vector:
        return self.f / (self.x * self.x)

    @property
    def compliance(self) -> Vector:
        """Of the lower block of a KKT matrix."""
        return self.rows * self.rows / self.f

    @property
    def of_residuals(self) -> Vector:
        """Of a KKT system."""
        return np.concatenate([self.f / self.x, self.rows])

    def violation(self, residuals: Vector) -> float:
        return float(np.abs(residuals / self.rows).sum())

    def length(self, step: Vector) -> float:
        return float(np.abs(step / self.x).max())

    def steepness(self, gradient: Vector) -> float:
        return float(np.abs(gradient * self.x).max())


def unit_of(sizes: Vector) -> Vector:
    return np.where(sizes > 0, sizes / np.clip(sizes, 1.0, STEEPEST), 1.0)


def units_of_x(
    x: Vector, g: Vector, jacobian: Operator, bounds: Box, gaps: Vector, excess: Vector
) -> Vector:
    """Ones, unless the start shows that to be far out. `gaps` are from the rows' values to their
    nearer bounds."""
    widths = bounds.upper - bounds.lower
    widths[widths == np.inf] = 0.0
    hints = np.array([_inverse(x), _inverse(widths)])
    if x.size <= FEW:
        shape = _equilibrated(g, jacobian, hints)
        is_uneven = shape.max() > BADLY_SCALED * shape.min()
    else:
        shape, is_uneven = _shape_of_many(g, jacobian, hints)
    shape = shape if is_uneven else np.ones(x.size)

    # These distances give the level. Unlike x itself, they do not depend on the origin.
    per_row = _inverse(row_sizes(jacobian, shape))
    room = np.minimum(x - bounds.lower, bounds.upper - x).clip(0)
    distances = np.concatenate(
        [np.nan_to_num(gaps, posinf=0.0) * per_row, room / shape, widths / shape]
    )
    size = _median(np.abs(x) / shape)
    moves = np.abs(excess) * per_row  # What is far below the longest of these is rounding.
    least = max(size, moves.max(initial=0.0) if x.size > FEW else 0.0) / BADLY_SCALED**1.5
    distance = _median(distances[distances > least])
    if is_uneven:
        level = min((known for known in (size, distance) if known), default=1.0)
        return shape * max(level, _median(moves[moves > least]))
    is_tiny = distance and max(distances[distances < np.inf].max(), size) ** 2 < 1 / BADLY_SCALED
    is_huge = min(size or np.inf, distance) > BADLY_SCALED
    return shape * (distance if is_tiny else min(size or np.inf, distance) if is_huge else 1.0)


def _shape_of_many(g: Vector, jacobian: Operator, hints: Matrix) -> tuple[Vector, bool]:
    """The sizes that the derivatives suggest, and whether to use them. The start and the bounds
    are a second witness: they can refute a wide spread, or confirm a modest one."""
    ones, has_uneven_rows = np.ones(g.size), _has_uneven_rows(jacobian)
    if (scatter := _scatter(hints, ones)) < SCATTER and not has_uneven_rows:
        return ones, False
    shape = _equilibrated(g, jacobian, hints)
    gain = scatter - _scatter(hints, shape)
    is_wide = has_uneven_rows and shape.max() > BADLY_SCALED * shape.min()
    return shape, gain > (-CLEARLY if is_wide else CLEARLY)


def _has_uneven_rows(jacobian: Operator) -> bool:
    """In a discretised equation, small entries stand for a short step and not for units. Along a
    chain of such equations a fit would multiply them up. An operator shows nothing, and the
    gradient alone is no witness, since a smooth field may fade to nothing."""
    if (entries := jacobian.entries()) is None:
        return False
    i, _, values = sp.find(entries)
    logs, highest = np.log(np.abs(values)), np.full(entries.shape[0], -np.inf)
    np.maximum.at(highest, i, logs)
    uneven = np.unique(i[highest[i] - logs > np.log(BADLY_SCALED)])
    return bool(uneven.size >= UNEVEN_SHARE * entries.shape[0])


def _scatter(hints: Matrix, shape: Vector) -> float:
    """Of the start and the widths of the bounds, in these sizes. Too few of them say nothing."""
    k, j = hints.nonzero()
    return float(np.log(np.abs(hints[k, j] * shape[j])).std()) if j.size > shape.size / 4 else 0.0


def _equilibrated(g: Vector, jacobian: Operator, hints: Matrix) -> Vector:
    """The sizes of the unknowns that make the entries of each row most nearly alike, by a fit to
    their logarithms (Curtis and Reid 1972). It is robust, since an entry may be zero but for
    rounding. The rows of `hints` count only where there is a derivative."""
    if isinstance(jacobian, DenseOperator):
        matrix = np.vstack([hints, g, jacobian.matrix])
        i, j = matrix.nonzero()
        entries = matrix[i, j]
    else:
        known = [] if jacobian.entries() is None else [jacobian.entries()]
        i, j, entries = sp.find(sp.vstack([sp.csr_array(np.vstack([hints, g])), *known]))
    logs, columns = np.log(np.abs(entries)), np.zeros(g.size)
    if logs.size and np.ptp(logs) > np.log(BADLY_SCALED):
        trust = 1.0 * (np.bincount(j[i >= len(hints)], minlength=g.size) > 0)[j]
        weights = trust
        for _ in range(SWEEPS):
            rows = np.bincount(i, weights * (logs + columns[j])) / (np.bincount(i, weights) + TINY)
            wanted = rows[i] - logs
            columns = np.bincount(j, weights * wanted, g.size) / (
                np.bincount(j, weights, g.size) + PRIOR
            )
            weights = trust / (1 + np.square((wanted - columns[j]) / SCATTER))
    return np.exp(columns)


def _inverse(values: Vector) -> Vector:
    """Zero stays zero."""
    return np.divide(1.0, values, out=np.zeros(values.size), where=np.abs(values) > 1e-300)


def _median(values: Vector) -> float:
    """Of those that are positive and finite, or zero."""
    values = np.sort(values[(values > 0) & (values < np.inf)])
    return float(values[(values.size - 1) // 2]) if values.size else 0.0
