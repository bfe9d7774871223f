"""The diagonal scaling of PDHG, in the form of bounds on A and Q. No matrix is ever rescaled."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import Vector, scattered
from largeopt.linalg.kernels.csr import Csr
from largeopt.linalg.kernels.threads import Span, in_order_kernel
from largeopt.linalg.krylov.lanczos import lanczos
from largeopt.linalg.operators import OpaqueOperator, Operator
from largeopt.linalg.spaces.space import Space
from largeopt.lp.pdhg.products import Products

RUIZ_PASSES = 10
PROBES = 2, 2, 4, 4, 20  # in each pass over an operator. Only the last need be accurate.
LANCZOS_STEPS = 24
MARGIN = 1.005  # for what they miss of the largest eigenvalue


class Metric(NamedTuple):
    """Diagonal matrices D, R and G, with AᵀR⁻¹A ≼ D and Q ≼ G. An LP's G is empty."""

    columns: Vector
    rows: Vector
    curvature: Vector

    def without_q(self) -> "Metric":
        """D is zero for a column that only Q acts on. Here it is positive throughout."""
        if not self.curvature.size:
            return self
        return Metric(
            np.where(self.columns > 0, self.columns, self.curvature), self.rows, np.zeros(0)
        )


def metric_of(products: Products, quadratic: Operator | None) -> Metric:
    rows, columns = (_from_entries if products.has_entries else _from_probes)(products)
    squares = rows**2
    norm = _largest_eigenvalue(
        products.space, lambda x: products.transposed_times(squares * products.times(x)), columns
    )
    metric = Metric(norm / columns**2, 1 / squares, _curvature(products.space, quadratic))
    if quadratic is not None:
        is_empty = products.transposed_times(rows * scattered(rows.size)) == 0
        metric.columns[is_empty & (metric.curvature > 0)] = 0.0
    return metric


def _from_entries(products: Products) -> tuple[Vector, Vector]:
    """Scales for the rows and the columns: Ruiz's, and then Pock and Chambolle's (2011)."""
    rows, columns = map(np.ones, products.model.A.shape)
    for is_sum in [False] * RUIZ_PASSES + [True]:
        across, down = np.empty_like(rows), np.empty_like(columns)
        _norms.over(products.row_blocks, products.by_row, columns, is_sum, across)
        _norms.over(products.column_blocks, products.by_column, rows, is_sum, down)
        across = products.space.total(across, np.add if is_sum else np.maximum)
        rows, columns = _balanced(rows, across), _balanced(columns, down)
    return rows, columns


def _from_probes(products: Products) -> tuple[Vector, Vector]:
    """Ruiz's passes in the 2-norm, which random signs estimate (Bradley and Murray 2011)."""
    rows, columns = map(np.ones, products.model.A.shape)
    spaces, first = (Space(rows.size), products.space), 0
    for count in PROBES:
        seeds, first = range(first, first + count), first + count
        across = _probed_norms(products.times, spaces[1], columns, seeds)
        down = _probed_norms(products.transposed_times, spaces[0], rows, seeds)
        rows, columns = _balanced(rows, across), _balanced(columns, down)
    return rows, columns


def _probed_norms(
    product: Callable[[Vector], Vector], space: Space, scales: Vector, seeds: range
) -> Vector:
    squares = sum(np.square(product(scales * space.random(seed))) for seed in seeds)
    return np.asarray(np.sqrt(squares * (3 / len(seeds))))  # An entry's variance is a third.


def _balanced(scales: Vector, norms: Vector) -> Vector:
    """`norms` are those of the lines before their own scaling."""
    return np.sqrt(np.divide(scales, norms, out=scales**2, where=norms > 0))


@in_order_kernel
def _norms(span: Span, lines: Csr, scales: Vector, is_sum: bool, out: Vector) -> None:
    starts, places, values = lines
    for i in range(*span):
        norm = 0.0
        for k in range(starts[i], starts[i + np.uint64(1)]):
            size = abs(values[k]) * scales[places[k]]
            norm = norm + size if is_sum else size if size > norm else norm
        out[i] = norm


def _curvature(space: Space, q: Operator | None) -> Vector:
    if q is None:
        return np.zeros(0)
    if (sizes := q.diagonal()) is None:
        sizes = _probed_norms(q.times, space, np.ones(q.shape[0]), range(PROBES[-1]))
    sizes = np.maximum(sizes, 0.0)
    scales = np.divide(1, np.sqrt(sizes), out=np.zeros_like(sizes), where=sizes > 0)
    return sizes * _largest_eigenvalue(space, q.times, scales)


def _largest_eigenvalue(space: Space, product: Callable[[Vector], Vector], scales: Vector) -> float:
    """Of the matrix when it is scaled on both sides."""
    if not space.dimension:
        return 1.0
    scaled = OpaqueOperator((space.size,) * 2, "the model", lambda x: scales * product(scales * x))
    (spectrum,) = deque(lanczos(space, scaled, LANCZOS_STEPS), 1)
    return MARGIN * float(spectrum.ritz_values[-1]) or 1.0
