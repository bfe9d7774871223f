"""PETSc's distributed multigrid as a preconditioner."""

import importlib
import sys

import numpy as np

from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.composite.held import plain_part
from largeopt.linalg.distributed.matrix import DistributedMatrix
from largeopt.linalg.multigrid.cycle import has_drifted
from largeopt.linalg.multigrid.nodes import SAMPLED_ROWS, find_nodes
from largeopt.linalg.operators import Operator
from largeopt.linalg.spaces.ranks import MpiRanks
from largeopt.typing import Foreign

PREFIX = "largeopt_"  # of the options by which a user may set it up otherwise
# hypre's own advice. PETSc's defaults fill the coarse levels in three dimensions.
BOOMERAMG = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "no_CF": True}


def library(ranks: MpiRanks) -> Foreign:
    """petsc4py's PETSc, if every rank has it with real doubles."""
    petsc = sys.modules.get("petsc4py.PETSc")
    # Its start is collective over all processes, which may not all be in this run.
    if petsc is None and ranks.is_world:
        try:
            petsc = importlib.import_module("petsc4py.PETSc")
        except ImportError:
            petsc = None
    suits = petsc is not None and np.dtype(petsc.ScalarType) == np.float64
    return petsc if ranks.merged(suits, min) else None


class PetscMultigrid(Operator):
    """One cycle: of hypre's BoomerAMG for one field, and of GAMG for several or without hypre."""

    is_near_inverse = True

    def __init__(self, petsc: Foreign, matrix: DistributedMatrix, near_null: Matrix | None) -> None:
        super().__init__(matrix.shape)
        self.space, self._diagonal = matrix.space, np.abs(matrix.diagonal())
        rows, block_size, ranks = matrix.matrix, _block_size(matrix), matrix.space.ranks
        assert isinstance(ranks, MpiRanks)
        comm, sizes = ranks.comm, (self.space.size, self.space.dimension)
        arrays = rows.indptr.astype(petsc.IntType), rows.indices.astype(petsc.IntType), rows.data
        ranks.meet()  # A rank that has failed could not join PETSc's exchanges.
        entries = petsc.Mat().createAIJ((sizes, sizes), block_size, csr=arrays, comm=comm)
        self._cycle, (self._x, self._b) = petsc.PC().create(comm), entries.createVecs()
        self._owned = [self._cycle, entries, self._x, self._b]
        ranks.at_close.append(self.destroy)
        if near_null is not None:
            self._attach(petsc, entries, near_null)
        is_scalar = near_null is None and block_size == 1
        self._cycle.setOptionsPrefix(PREFIX)
        self._cycle.setOperators(entries)
        self._set_up(petsc, is_scalar and petsc.Sys.hasExternalPackage("hypre"))
        self.description = f"PETSc's {self._cycle.getType()} over all ranks"

    def _attach(self, petsc: Foreign, entries: Foreign, near_null: Matrix) -> None:
        """PETSc wants the vectors orthonormal."""
        values, turns = np.linalg.eigh(self.space.total(near_null.T @ near_null))
        is_new = values > 1e-14 * values[-1]
        vectors = []
        for column in (near_null @ (turns[:, is_new] / np.sqrt(values[is_new]))).T:
            vectors.append(self._x.duplicate())
            vectors[-1].array[:] = column
        null_space = petsc.NullSpace().create(vectors=vectors, comm=entries.comm)
        entries.setNearNullSpace(null_space)
        self._owned += [null_space, *vectors]

    def _set_up(self, petsc: Foreign, by_hypre: bool) -> None:
        options = petsc.Options(f"{PREFIX}pc_hypre_boomeramg_")
        ours = [key for key in BOOMERAMG if by_hypre and key not in options]
        for key in ours:
            options[key] = BOOMERAMG[key]
        self._cycle.setType("hypre" if by_hypre else "gamg")
        self._cycle.setFromOptions()
        for key in ours:
            del options[key]
        self._cycle.setUp()

    def follows(self, matrix: DistributedMatrix) -> bool:
        """Whether it will do, as it is, for a newer matrix."""
        return not self.space.total(has_drifted(self._diagonal, np.abs(matrix.diagonal())), max)

    def apply(self, x: Vector, out: Vector) -> None:
        self._b.array[:] = x
        self.space.ranks.meet()
        self._cycle.apply(self._b, self._x)
        out[:] = self._x.array_r

    def destroy(self) -> None:
        """The ranks must do this together, so it cannot be left to Python's collector."""
        while self._owned:
            self._owned.pop(0).destroy()


def _block_size(matrix: DistributedMatrix) -> int:
    """Of the nodes, if their unknowns follow one another on every rank."""
    size, n = 1, matrix.shape[0]
    if n >= SAMPLED_ROWS:
        nodes = find_nodes(plain_part(matrix.own).matrix)
        size = nodes.size if np.array_equal(nodes.field, np.arange(n) % nodes.size) else 1
    size = matrix.space.total(size, max)
    return size if matrix.space.total(n % size == 0, min) else 1
