"""The rigid rotations of an elastic body, from its stiffness matrix alone.

They are Gx, where x holds the nodes' positions and G is any skew matrix. So the positions are a
near-null vector of M = Σ GᵀAG, summed over a basis of G. The blocks' traces make a Laplacian L
that measures a displacement's whole gradient, and x is the lowest mode of Mx = λLx. Aggregation
needs it only up to a scale and an origin that vary slowly, which a few steps are enough for.
"""

from itertools import combinations

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from largeopt.linalg.arrays import Matrix, Vector, inner
from largeopt.linalg.multigrid.blocks import BlockOperator, with_values
from largeopt.linalg.multigrid.cycle import Multigrid
from largeopt.linalg.operators import Operator, SparseOperator
from largeopt.typing import SparseMatrix

FEWEST_STEPS, MOST_STEPS = 6, 30
SMALL = 0.03  # Past the fewest steps it goes on until λ is this small, as it may pause on the way.
NEARLY_RIGID = 0.3  # The mode's λ must be below this share of the mean one.


def rotations(stiffness: SparseMatrix) -> Matrix | None:
    """A column for each, or None if rotating takes energy. The blocks are 2 × 2 or 3 × 3."""
    blocks, size = stiffness.data, stiffness.blocksize[0]
    traces = np.einsum("kii->k", blocks)
    summed = -blocks.transpose(0, 2, 1).copy()
    np.einsum("kii->ki", summed)[:] += traces[:, None]
    laplacian = SparseOperator(sp.csr_array((traces, stiffness.indices, stiffness.indptr)))
    cycle = _OnEachField(Multigrid(laplacian, np.ones((laplacian.shape[0], 1))), size)

    weights = np.repeat(np.abs(laplacian.diagonal()), size)
    x = np.random.default_rng(0).uniform(-1, 1, weights.size) / np.sqrt(weights + 1e-300)
    for _ in range(2):
        x = cycle.times(weights * x)
    energy = BlockOperator(with_values(stiffness, summed))
    value, x = _lowest_mode(energy, _OnEachField(laplacian, size), cycle, x)
    if not value < NEARLY_RIGID * (size - 1) / size:
        return None
    positions, modes = x.reshape(-1, size) / np.abs(x).max(), []
    for a, b in combinations(range(size), 2):
        modes.append(np.zeros_like(positions))
        modes[-1][:, a], modes[-1][:, b] = -positions[:, b], positions[:, a]
    return np.column_stack([mode.ravel() for mode in modes])


class _OnEachField(Operator):
    def __init__(self, scalar: Operator, fields: int) -> None:
        super().__init__((fields * scalar.shape[0],) * 2)
        self.scalar, self.fields = scalar, fields

    def apply(self, x: Vector, out: Vector) -> None:
        for field in range(self.fields):
            out[field :: self.fields] = self.scalar.times(x[field :: self.fields].copy())


def _lowest_mode(a: Operator, b: Operator, inverse: Operator, x: Vector) -> tuple[float, Vector]:
    """Of Ax = λBx, by the locally optimal preconditioned CG of Knyazev (2001)."""

    def with_images(v: Vector) -> Matrix:
        return np.array([v, a.times(v), b.times(v)])

    mode, steps = with_images(x), list[Matrix]()
    value = inner(mode[0], mode[1]) / (inner(mode[0], mode[2]) or 1.0)
    for step in range(1, MOST_STEPS + 1):
        basis = [mode, with_images(inverse.times(mode[1] - value * mode[2])), *steps]
        grams = np.array([[[inner(u[0], v[k]) for v in basis] for u in basis] for k in (1, 2)])
        try:
            values, vectors = scipy.linalg.eigh(*grams)
        except ValueError:  # The basis has become dependent, so the mode has been found.
            break
        value, shares = values[0], vectors[:, 0]
        steps = [np.einsum("k,k...->...", shares[1:], basis[1:])]
        mode = shares[0] * mode + steps[0]
        if step >= FEWEST_STEPS and value <= SMALL:
            break
    return value, mode[0]
