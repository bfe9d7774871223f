"""A convex semilinear elliptic equation, as the minimum of its energy."""

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Vector
from largeopt.problems.example import Example, require_size
from largeopt.problems.grids import interior, laplacian
from largeopt.typing import SparseMatrix

REACTION = 10.0
SOURCE = 100.0


def reaction_diffusion(side: int = 100, *, dim: int = 2) -> Example:
    """The energy ∫ ½‖∇u‖² + 2.5u⁴ − fu, whose minimum solves −Δu + 10u³ = f.

    u is zero on the boundary, and f is 100 Π (1 + ½ sin 3πxᵢ + xᵢ/2).

    Parameters
    ----------
    side : int, optional
        The unknowns along each side of the grid.
    dim : int, optional
        2 for the unit square, or 3 for the cube.

    Returns
    -------
    Example
        The problem, which starts from u = 0.

    Examples
    --------
    >>> import largeopt as lo
    >>> p = lo.problems.reaction_diffusion(20)
    >>> lo.minimize(p.fun_and_grad, p.x0, jac=True, hess=p.hess).success
    True
    """
    require_size(side, "side")
    if dim not in (2, 3):
        raise ValueError(f"dim must be 2 or 3, got {dim!r}")
    h = 1 / (side + 1)
    stiffness = h ** (dim - 2) * laplacian(side, dim)
    reaction = REACTION * h**dim
    profile = 1 + (np.sin(3 * np.pi * interior(side)) + interior(side)) / 2
    load = SOURCE * h**dim * np.prod(np.meshgrid(*[profile] * dim), axis=0).ravel()
    rows = np.repeat(np.arange(side**dim), np.diff(stiffness.indptr))
    on_diagonal = np.flatnonzero(stiffness.indices == rows)

    def fun_and_grad(u: Vector) -> tuple[float, Vector]:
        diffusion, cubic = stiffness @ u, reaction * u * u * u
        energy = (u * (diffusion / 2 + cubic / 4 - load)).sum()
        return float(energy), diffusion + cubic - load

    def hess(u: Vector) -> SparseMatrix:
        entries = stiffness.data.copy()
        entries[on_diagonal] += 3 * reaction * u * u
        return sp.csr_array((entries, stiffness.indices, stiffness.indptr), shape=stiffness.shape)

    return Example(
        name=f"reaction-diffusion in {dim}-D",
        x0=np.zeros(side**dim),
        fun_and_grad=fun_and_grad,
        hess=hess,
        shape=(side,) * dim,
    )
