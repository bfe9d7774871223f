"""Matérn fields on a mesh, as solutions of (1 − ℓ²Δ)u = white noise.

With a lumped mass M and A = K + M/ℓ², the covariance is A⁻¹MA⁻¹ (Lindgren, Rue and Lindström 2011).
Its variance doubles at a flat boundary, and grows more in a corner. So each node is rescaled.
"""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from largeopt.core.settings import require_between
from largeopt.gaussian.roots import Covariance, Root
from largeopt.linalg.arrays import Vector, finite_vector
from largeopt.linalg.factor.estimate import estimated_fill
from largeopt.linalg.factor.interface import Breakdown
from largeopt.linalg.factor.selected_inverse import BYTES_PER_ENTRY, SelectedInverse
from largeopt.linalg.memory import fits_in_memory
from largeopt.linalg.operators import Operator, SparseOperator
from largeopt.linalg.precond.cholesky import Cholesky
from largeopt.linalg.precond.inverse import IterativeInverse
from largeopt.linalg.sparse.matrices import as_csr
from largeopt.typing import MatrixLike, SparseMatrix, Unchecked

MOST_FLOPS = 1e5  # of a factor, for each node. Past this, sampling by multigrid costs less.
SAMPLES, SAMPLE_ACCURACY, ACCURACY = 200, 1e-2, 1e-12
SPREAD, LARGEST_ERROR = 1e-3, 1e-2  # of a central difference in 1/ℓ²

_NOT_A_STIFFNESS = "stiffness must be the symmetric, positive semidefinite matrix of ∫∇u·∇v"


def matern_prior(
    mass: MatrixLike, stiffness: MatrixLike, length: float, std: ArrayLike = 1.0
) -> Covariance:
    """Makes the covariance of a smooth random field on a mesh.

    The field solves (1 − ℓ²Δ)u = white noise, and is scaled to have the standard deviation `std` at
    every node, boundaries included. The scales are exact unless a factor is too dear, as on a large
    mesh in three dimensions. Multigrid then solves, and they are sampled to about 5%.

    Parameters
    ----------
    mass, stiffness : matrix
        The matrices of ∫uv and ∫∇u·∇v, with no boundary conditions. `mass` may be a vector of
        volumes.
    length : float
        ℓ, in the units of the mesh. The correlation at ℓ is 0.74, 0.60 or 0.37 in one, two or three
        dimensions. The range of Lindgren, Rue and Lindström, where it is about 0.13, is √12, √8 or
        2 times ℓ.
    std : float or array_like, optional
        The standard deviation at every node, or at each.

    Returns
    -------
    LinearOperator
        The covariance B. Its `sqrt` is an L with B = LLᵀ, and its `inverse` is B⁻¹.

    Examples
    --------
    >>> import largeopt as lo
    >>> import numpy as np
    >>> slope = np.diff(np.eye(201), axis=0)  # a rod of length 1, in 200 elements
    >>> prior = lo.matern_prior(np.full(201, 1 / 200), 200 * slope.T @ slope, length=0.05)
    >>> print((prior @ np.eye(201)[100])[[100, 110]].round(1))
    [1.  0.7]
    """
    require_between("length", length, 0, np.inf)
    laplacian = _checked_stiffness(stiffness)
    size = laplacian.shape[0]
    volumes = _lumped(mass, size)
    deviations = finite_vector(std, "std", size if np.size(std) > 1 else 1) * np.ones(size)
    if not (deviations > 0).all():
        raise ValueError(f"std must be positive, but one entry is {deviations.min()}")

    # With its rows and columns divided by √M, the covariance is the inverse squared.
    per_root = sp.diags_array(volumes**-0.5)
    matrix = sp.csr_array(length**2 * (per_root @ laplacian @ per_root) + sp.eye_array(size))
    fill = estimated_fill(matrix)
    is_exact = fill.flops <= MOST_FLOPS * size and fits_in_memory(BYTES_PER_ENTRY * fill.nonzeros)
    inverse, variances = _factored(matrix) if is_exact else _sampled(matrix)
    scales = deviations / np.sqrt(variances)
    return Covariance(
        Root(
            (size, size),
            lambda v: scales * inverse.times(v),
            lambda x: inverse.times(scales * x),
            np.square(deviations) if is_exact else None,
            SparseOperator(sp.csr_array(matrix @ sp.diags_array(1 / scales))),
        )
    )


def _checked_stiffness(stiffness: Unchecked) -> SparseMatrix:
    matrix = as_csr(stiffness, "stiffness").copy()
    matrix.eliminate_zeros()
    if matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix.data).all():
        raise ValueError(f"stiffness must be square and finite, got shape {matrix.shape}")
    if abs(matrix - matrix.T).max() > 1e-6 * abs(matrix).max() or matrix.diagonal().min() < 0:
        raise ValueError(_NOT_A_STIFFNESS)
    return (matrix + matrix.T) / 2


def _lumped(mass: Unchecked, size: int) -> Vector:
    """The diagonal, scaled to the total. Quadratic elements have rows that sum to zero or less."""
    if np.ndim(mass) < 2:
        diagonal = finite_vector(mass, "mass", size)
        total = diagonal.sum()
    elif (matrix := as_csr(mass, "mass")).shape == (size, size):
        diagonal, total = matrix.diagonal(), matrix.sum()
    else:
        raise ValueError(f"mass must have the shape {(size, size)} of stiffness: {matrix.shape}")
    if not (diagonal > 0).all():
        node = int(np.argmin(diagonal > 0))
        raise ValueError(f"mass must be positive, but node {node} has {diagonal[node]}")
    if not 1e-6 * diagonal.sum() < total < np.inf:
        raise ValueError("the entries of mass must sum to the volume. Is it the stiffness?")
    return np.asarray(diagonal * (total / diagonal.sum()))


def _factored(matrix: SparseMatrix) -> tuple[Operator, Vector]:
    """A⁻¹, and the diagonal of A⁻², which is the derivative of −(A + t)⁻¹."""
    shift, selected = SPREAD * sp.eye_array(matrix.shape[0]), SelectedInverse()
    try:
        difference = selected.diagonal(matrix - shift) - selected.diagonal(matrix + shift)
    except Breakdown:
        raise ValueError(_NOT_A_STIFFNESS) from None
    del selected
    factor = Cholesky(matrix, factorizations=1)
    variances = difference / (2 * SPREAD)
    if factor.try_exactly(matrix) and (variances > 0).all():
        check = np.square(factor.times(np.eye(1, variances.size)[0])).sum()
        if abs(check - variances[0]) <= LARGEST_ERROR * check:
            return factor, variances
    raise ValueError("length is too long for this mesh: rounding makes the field constant")


def _sampled(matrix: SparseMatrix) -> tuple[Operator, Vector]:
    inverse = IterativeInverse(SparseOperator(matrix), "stiffness", SAMPLE_ACCURACY)
    rng, variances = np.random.default_rng(0), np.zeros(matrix.shape[0])
    for _ in range(SAMPLES):
        variances += np.square(inverse.times(rng.normal(size=variances.size))) / SAMPLES
    inverse.accuracy = ACCURACY
    return inverse, variances
