"""What a sample of a matrix's rows tells of how multigrid will fare on it."""

from typing import Any, NamedTuple

import numpy as np

from largeopt.linalg.multigrid.nodes import NEARLY_NULL, SAMPLED_ROWS, Nodes, find_nodes
from largeopt.typing import SparseMatrix

# Past these neighbours, classical coarsening fills in and aggregation does not. The plain
# differences of a grid coarsen like a chequerboard, however many they have.
MOST_NEIGHBOURS_ON_A_MESH, MOST_NEIGHBOURS_ON_A_GRID = 4.0, 5.0


class Traits(NamedTuple):
    nodes: Nodes
    neighbours: float  # of a row, each counted by its share of the pull
    positive_share: float  # of the couplings, by size. Diffusion on a good mesh has none.
    has_null_constants: bool  # Whether the slowest errors can be nearly constant.
    is_grid: bool  # Whether its rows share one stencil.

    @property
    def suits_aggregation(self) -> bool:
        if self.nodes.size > 1:
            return True
        if self.positive_share > 0 and self.neighbours > MOST_NEIGHBOURS_ON_A_GRID:
            return True
        return not self.is_grid and self.neighbours > MOST_NEIGHBOURS_ON_A_MESH


def traits_of(matrix: SparseMatrix) -> Traits:
    rows = np.random.default_rng(0).integers(matrix.shape[0], size=SAMPLED_ROWS)
    sample, diagonal = matrix[rows].tocoo(), np.abs(matrix.diagonal())
    diagonal[diagonal == 0] = np.abs(sample.data).max(initial=1e-300)
    roots = np.sqrt(diagonal[rows[sample.row]]) * np.sqrt(diagonal[sample.col])
    couplings = np.where(sample.col == rows[sample.row], 0.0, sample.data / roots)

    def by_row(values: Any) -> Any:
        return np.bincount(sample.row, values, SAMPLED_ROWS)

    pulls, pushes = np.maximum(-couplings, 0.0), np.maximum(couplings - 1e-12, 0.0)
    neighbours = by_row(pulls) ** 2 / (by_row(pulls**2) + 1e-300)
    is_null = np.abs(by_row(sample.data)) <= NEARLY_NULL * by_row(np.abs(sample.data))
    repeats = np.unique(sample.col - rows[sample.row], return_counts=True)[1]  # of each offset
    return Traits(
        find_nodes(matrix),
        float(neighbours.mean()),
        float(pushes.sum() / (np.abs(couplings).sum() or 1.0)),
        bool(is_null.mean() > 0.5),
        bool(repeats[repeats > 0.7 * SAMPLED_ROWS].sum() >= 0.9 * sample.nnz),
    )
