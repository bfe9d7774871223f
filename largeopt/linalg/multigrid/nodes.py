"""Which unknowns belong to one node of the mesh, as far as the matrix shows it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from largeopt.linalg.arrays import Indices, Matrix, Vector
from largeopt.linalg.kernels.threads import row_blocks
from largeopt.linalg.multigrid.blocks import with_values
from largeopt.linalg.sparse.matrices import canonical, have_one_pattern, numbered
from largeopt.typing import SparseMatrix

LARGEST_NODE = 6  # unknowns, as in a shell
SAMPLED_ROWS = 256
NEARLY_NULL = 0.05  # A row that sums to less than this share of its size hardly feels a constant.
ALIKE = 0.75  # Rows of neighbouring nodes share at most two thirds of their columns.


class Nodes(NamedTuple):
    """The node of each unknown, and its field: which displacement it is, say."""

    node: Indices
    field: Indices

    @property
    def size(self) -> int:
        return int(self.field.max()) + 1

    def translations(self) -> Matrix:
        """A constant in each field."""
        return np.asarray(self.field[:, None] == np.arange(self.size), float)


def single_unknowns(size: int) -> Nodes:
    return Nodes(np.arange(size, dtype=np.int32), np.zeros(size, np.int32))


def find_nodes(matrix: SparseMatrix) -> Nodes:
    """Tries fields that take turns, fields that follow one another, and then runs of like rows."""
    n = matrix.shape[0]
    rows = np.random.default_rng(0).integers(max(n - 1, 1), size=SAMPLED_ROWS)
    sample = matrix[rows].tocoo()
    for size, by_node in _layouts(n):
        if _are_fields(sample, *_regular(sample.col, n, size, by_node), size):
            return Nodes(*_regular(np.arange(n, dtype=np.int32), n, size, by_node))
    if n > 1 and _are_alike(matrix[rows], matrix[rows + 1]).mean() > 1 / 3:
        return _from_runs(matrix) or single_unknowns(n)
    return single_unknowns(n)


def _layouts(n: int) -> Iterator[tuple[int, bool]]:
    for size in range(LARGEST_NODE, 1, -1):
        if n % size == 0:
            yield from ((size, True), (size, False))


def _regular(unknowns: Indices, n: int, size: int, by_node: bool) -> tuple[Indices, Indices]:
    quotient, remainder = np.divmod(unknowns, size if by_node else n // size)
    return (quotient, remainder) if by_node else (remainder, quotient)


def _are_fields(sample: SparseMatrix, node: Indices, field: Indices, size: int) -> bool:
    """Whether they are coupled in well filled blocks, and a constant in each is nearly null."""
    blocks = np.unique(sample.row.astype(np.int64) * sample.shape[1] + node).size
    if sample.nnz <= max(size / 2, 1.2) * blocks:
        return False
    sums = np.bincount(sample.row * size + field, sample.data, SAMPLED_ROWS * size)
    sizes = np.bincount(sample.row, np.abs(sample.data), SAMPLED_ROWS) + 1e-300
    sums = sums.reshape(-1, size) / sizes[:, None]
    by_field, whole = np.median([np.abs(sums).max(axis=1), np.abs(sums.sum(axis=1))], axis=1)
    # A wrong split parts couplings that cancel, which leaves more in a field than in the whole row.
    return bool(by_field <= min(NEARLY_NULL, 3 * whole + NEARLY_NULL**2))


def _are_alike(rows: Any, others: Any) -> Any:
    a, b = (with_values(each, np.ones(each.nnz, np.int8)) for each in (rows, others))
    shared = np.diff(a.multiply(b).indptr)
    return shared >= ALIKE * np.maximum(np.diff(a.indptr), np.diff(b.indptr)).clip(1)


def _from_runs(matrix: SparseMatrix) -> Nodes | None:
    """For nodes of which some have lost an unknown, as on a roller or a plane of symmetry."""
    is_first = np.append(True, ~_are_alike(matrix[:-1], matrix[1:]))
    runs = np.cumsum(is_first) - 1
    size = int(np.median(np.bincount(runs)[runs]))
    if not 1 < size <= LARGEST_NODE:
        return None
    field = (np.arange(runs.size) - np.flatnonzero(is_first)[runs]) % size
    is_known = np.bincount(runs)[runs] == size
    for _ in range(2):  # The second round reaches the edges of faces.
        # An unknown pulls hardest on the unknowns of its own field.
        unknown = np.flatnonzero(~is_known)
        pulls = matrix[unknown] @ (np.eye(size)[field] * is_known[:, None])
        is_pulled = pulls.min(axis=1, initial=0.0) < 0
        field[unknown[is_pulled]] = pulls[is_pulled].argmin(axis=1)
        is_known[unknown[is_pulled]] = True
    starts_node = is_first | (field <= np.roll(field, 1))
    return Nodes(np.cumsum(starts_node) - 1, field)


def _is_scattered(matrix: SparseMatrix) -> bool:
    """Whether many neighbours have distant numbers, which starves a sweep on threads."""
    n = matrix.shape[0]
    if len(row_blocks(n, matrix.nnz)) == 1:
        return False
    rows = np.random.default_rng(0).integers(n, size=SAMPLED_ROWS)
    sample = matrix[rows].tocoo()
    return bool((np.abs(sample.col - rows[sample.row]) > n / 10).mean() > 0.1)


def nodal_order(matrix: SparseMatrix, nodes: Nodes) -> "NodalOrder | None":
    """None if the matrix will do as it is."""
    return NodalOrder(matrix, nodes) if nodes.size > 1 or _is_scattered(matrix) else None


class NodalOrder:
    """Numbers the unknowns node by node, with neighbours close together, and so stores matrices of
    one pattern in blocks. A node that lacks an unknown is padded with an empty row and column."""

    def __init__(self, matrix: SparseMatrix, nodes: Nodes) -> None:
        matrix, node = canonical(matrix), nodes.node
        firsts = np.unique(node, return_index=True)[1]
        graph = matrix[firsts]
        graph = sp.csr_array((graph.data, node[graph.indices], graph.indptr), (firsts.size,) * 2)
        if _is_scattered(matrix):
            node = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))[node]
        self.block_size = size = nodes.size
        self.places = size * node.astype(np.intp) + nodes.field  # of each unknown
        self.size = size * firsts.size
        self._pattern = with_values(matrix, np.empty(matrix.nnz, np.int8)).copy()
        self._sources = self._reordered(numbered(matrix))

    def _reordered(self, matrix: SparseMatrix) -> SparseMatrix:
        by_node = np.argsort(self.places, kind="stable")
        rows, lengths = matrix[by_node], np.zeros(self.size + 1, matrix.indptr.dtype)
        lengths[self.places + 1] = np.diff(matrix.indptr)
        pattern = (
            self.places.astype(lengths.dtype)[rows.indices],
            lengths.cumsum(dtype=lengths.dtype),
        )
        padded = sp.csr_array((rows.data, *pattern), (self.size, self.size))
        blocked = padded if self.block_size == 1 else padded.tobsr((self.block_size,) * 2)
        blocked.sort_indices()
        return blocked

    def blocked(self, matrix: SparseMatrix) -> SparseMatrix:
        matrix = canonical(matrix)
        if not have_one_pattern(matrix, self._pattern):
            return self._reordered(matrix)
        return with_values(self._sources, np.append(0.0, matrix.data)[self._sources.data])

    def padded(self, vectors: Vector | Matrix) -> Any:
        out = np.zeros((self.size, *vectors.shape[1:]))
        out[self.places] = vectors
        return out
