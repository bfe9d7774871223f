"""The scenarios in which each rank gives its rows. The arguments are a name, a folder, and whether
to use PETSc. The answers are checked against one process."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import largeopt as lo
from largeopt.linalg.distributed.matrix import DistributedMatrix
from largeopt.linalg.spaces.ranks import MpiRanks
from largeopt.linalg.spaces.space import Space
from largeopt.problems.grids import laplacian
from tests.long_runs.on_ranks import raising, troubled

WORLD, SIDE = MPI.COMM_WORLD, 60
RANK, N = WORLD.rank, SIDE * SIDE
EVEN, WITH_A_GAP = np.linspace(0, 1, WORLD.size + 1), [0, 0.3, *[0.3] * (WORLD.size - 2), 1]
STIFFNESS, AREA = sp.csr_array(laplacian(SIDE, 2)), 1 / (SIDE + 1) ** 2
LINE = sp.eye_array(SIDE, k=1) - sp.eye_array(SIDE)
SLOPES = sp.vstack([sp.kron(LINE, sp.eye_array(SIDE)), sp.kron(sp.eye_array(SIDE), LINE)], "csr")
WIND = -0.2 * SLOPES[:N].T.tocsr()
SEEN = np.sin(np.arange(N) / 300) + 0.5 * (np.arange(N) % 97 == 0)


class Part:
    """A rank's share of three problems. With no cuts it is all of them, on one process."""

    def __init__(self, cuts=None, form=lambda rows: rows):
        self.comm, self.cuts, self.form = None if cuts is None else WORLD, cuts, form

    def own(self, values):
        ends = (0, 1) if self.comm is None else self.cuts[RANK : RANK + 2]
        return values[slice(*(round(values.shape[0] * end) for end in ends))]

    def whole(self, x):
        return np.concatenate(WORLD.allgather(x)) if self.comm else x

    def rows(self, matrix):
        return self.form(self.own(sp.csr_array(matrix))) if self.comm else sp.csr_array(matrix)

    def energy(self, x):
        u = self.whole(x)
        pull, heat = STIFFNESS @ u, 5 * AREA * np.exp(u)
        return u @ pull / 2 - heat.sum(), self.own(pull - heat)

    def hess(self, x):
        return self.rows(STIFFNESS - sp.diags_array(5 * AREA * np.exp(self.whole(x))))

    def minimize(self, top=np.inf, **given):
        given = {"fun": self.energy, "hess": self.hess, "bounds": lo.Bounds(-np.inf, top)} | given
        return lo.minimize(x0=self.own(np.zeros(N)), jac=True, comm=self.comm, **given)

    def flow(self, x):
        u = self.whole(x)
        return self.own((STIFFNESS + WIND) @ u + AREA * (50 * u**3 - 100))

    def flow_jac(self, x):
        return self.rows(STIFFNESS + WIND + sp.diags_array(150 * AREA * self.whole(x) ** 2))

    def root(self, **given):
        given = {"fun": self.flow, "jac": self.flow_jac} | given
        return lo.root(x0=self.own(np.zeros(N)), comm=self.comm, **given)

    def misfit(self, x):
        u = self.whole(x)
        return self.own(np.append(30 * SLOPES @ u, np.sinh(u) - SEEN))

    def misfit_jac(self, x):
        return self.rows(sp.vstack([30 * SLOPES, sp.diags_array(np.cosh(self.whole(x)))]))

    def least_squares(self, **given):
        given = {"fun": self.misfit, "jac": self.misfit_jac} | given
        return lo.least_squares(x0=self.own(np.zeros(N)), comm=self.comm, **given)


def assert_agrees(part, solver, **given):
    ours, alone = (getattr(each, solver)(**given) for each in (part, Part()))
    assert ours.success, (solver, given, ours)
    assert len(set(WORLD.allgather((ours.nit, ours.nfev, ours.ncg, ours.message)))) == 1
    share = 1e-3 if "noise of the data" in ours.message + alone.message else 1e-5
    assert_allclose(part.whole(ours.x), alone.x, atol=share * np.abs(alone.x).max())
    return ours


def products(_):
    matrix = sp.random_array((70, 50), density=0.1, format="csr", rng=0)
    x, y = np.cos(np.arange(50)), 2 + np.sin(np.arange(70))
    for part in Part(EVEN), Part(WITH_A_GAP):
        space = Space(part.own(x).size, MpiRanks(WORLD, ValueError))
        rows = DistributedMatrix(part.own(matrix), space)
        assert_allclose(rows.times(part.own(x)), part.own(matrix @ x))
        assert_allclose(rows.transposed_times(part.own(y)), part.own(y @ matrix))
        assert_allclose(rows.column_squares(part.own(y)), part.own(y @ matrix**2))
        gram = (matrix.T * y) @ matrix
        assert_allclose(rows.gram(part.own(y)).matrix.toarray(), part.own(gram.toarray()))


def solving(folder):
    for part in Part(EVEN), Part(WITH_A_GAP):
        for solver, given in (
            ("minimize", {}),
            ("minimize", {"top": 0.3}),
            ("minimize", {"method": "trust-ncg"}),
            ("minimize", {"method": "lbfgs", "precond": "amg"}),
            ("root", {}),
            ("least_squares", {}),
            ("least_squares", {"bounds": (-0.05, 0.05)}),
            ("least_squares", {"method": "gauss-newton", "loss": "soft_l1"}),
        ):
            result = assert_agrees(part, solver, **given)
            assert result.precond == "amg", (solver, given, result)
            assert result.get("precond_reason", EXPECTED).startswith(EXPECTED), result
        for solver, name in ("minimize", "cholesky"), ("root", "lu"), ("least_squares", "jacobi"):
            assert assert_agrees(part, solver, precond=name).precond == name
        assert_agrees(part, "root", jac=None)
        assert part.minimize(near_null=part.own(np.ones(N))).success
        half = lambda x, part=part: part.own(np.cos(np.roll(part.whole(x), 7)) / 2) - x  # noqa: E731
        assert_allclose(part.root(fun=half, jac=None, method="anderson").x, 0.450183611)

    part, gale = Part(EVEN), sp.csr_array(STIFFNESS + 5 * (SLOPES[N:] - SLOPES[N:].T))
    blown = part.root(fun=lambda x: part.own(gale @ part.whole(x)) - 1, jac=part.rows(gale))
    assert (blown.outcome, blown.nit < 10) == ("converged", True), blown
    own = part.own(sp.eye_array(N, format="csr"))
    kinked = part.least_squares(  # A correction of its step has a right side of zero.
        fun=lambda x: np.append(x - 2, 10 * np.maximum(x - 1, 0) ** 2),
        jac=lambda x: sp.vstack([own, sp.diags_array(20 * np.maximum(x - 1, 0)) @ own]),
        precond="amg",
    )
    assert kinked.success
    for solver, first in (part.root, "root"), (part.least_squares, "fit"):
        assert not solver(checkpoint=folder / first, options={"maxiter": 1}).success
        assert_allclose(solver(checkpoint=folder / first).x, solver().x, atol=1e-4)

    def by_products(x):
        whole = Part().misfit_jac(part.whole(x))
        return LinearOperator(
            (part.own(whole).shape[0], x.size),
            lambda v: part.own(whole @ part.whole(v)),
            lambda y: part.own(part.whole(y) @ whole),
            dtype=float,
        )

    assert_allclose(part.least_squares(jac=by_products).x, part.least_squares().x, atol=1e-4)


def failing(_):
    part, failure = Part(EVEN), raising(lo.EvaluationFailed())
    bug, stop = raising(ZeroDivisionError("of the user's")), raising(KeyboardInterrupt())
    for solve, fun, name, derivative in (
        (partial(part.minimize, 0.3), part.energy, "hess", part.hess),
        (part.root, part.flow, "jac", part.flow_jac),
        (part.least_squares, part.misfit, "jac", part.misfit_jac),
    ):
        spoilt = (lambda a: (np.nan, a[1])) if name == "hess" else (lambda r: r * np.nan)
        for outcome, given in (
            ("converged", {"fun": troubled(fun, failure, 2)}),
            ("converged", {"fun": troubled(fun, spoilt, 3)}),
            ("evaluation_failed", {"fun": troubled(fun, failure, 1)}),
            ("interrupted", {"fun": troubled(fun, stop, 3)}),
            ("interrupted", {name: troubled(derivative, stop, 2)}),
            (None, {name: troubled(derivative, failure, 2)}),
            (None, {name: troubled(derivative, lambda rows: rows * np.nan, 2)}),
        ):
            result = solve(**given)
            ends = set(WORLD.allgather((result.outcome, result.nit, result.message)))
            assert len(ends) == 1
            assert outcome in (None, result.outcome), (given, result)
        for given in {"fun": troubled(fun, bug, 3)}, {name: troubled(derivative, bug, 2)}:
            with pytest.raises(ZeroDivisionError, match="of the user's"):
                solve(**given)
        with pytest.raises(ValueError, match=f"a column for each of the {N} unknowns"):
            solve(**{name: troubled(derivative, lambda rows: rows[:, 1:], 2)})
    wrong = part.root(jac=lambda x: part.flow_jac(x) * (-1 if RANK == 1 else 1))
    assert wrong.outcome == "bad_derivative"
    for given in {"jac": "2-point"}, {"penalty": lo.L1(1.0)}, {"posterior": True}:
        with pytest.raises(ValueError, match="cannot be distributed"):
            part.least_squares(**given)


def as_petsc(rows, columns=None, comm=WORLD):
    from petsc4py import PETSc

    sizes = (rows.shape[0], None), (columns, rows.shape[1])
    return PETSc.Mat().createAIJ(sizes, csr=(rows.indptr, rows.indices, rows.data), comm=comm)


def matrices_of_petsc(_):
    part = Part(EVEN, as_petsc)
    for solver in "minimize", "root", "least_squares":
        assert_agrees(part, solver)
    alone = Part().minimize(hess=lambda x: as_petsc(Part().hess(x), comm=MPI.COMM_SELF))
    assert_allclose(alone.x, Part().minimize().x)


def elastic(_):
    """Rotations attached to a PETSc matrix, or passed as near_null, make GAMG quicker."""
    from petsc4py import PETSc

    along, nodes = SLOPES[:N], np.argwhere(np.ones((SIDE, SIDE))) / SIDE
    clamped = sp.diags_array(1.0 * (nodes[:, 0] == 0))
    free_x, free_y = (
        sp.diags_array(1.0 * (nodes.max(axis=1) < nodes.max())) @ d for d in (along, SLOPES[N:])
    )
    u, v = (sp.kron(sp.eye_array(N), [[1 - k, k]]) for k in (0, 1))
    strains = free_x @ u, free_y @ v, (free_y @ u + free_x @ v) / 2**0.5
    matrix = sum(s.T @ s for s in strains) + sp.kron(clamped + 1e-9 * sp.eye_array(N), np.eye(2))
    matrix += 1e-3 * sp.kron(SLOPES.T @ SLOPES, np.eye(2))
    part, matrix = Part(EVEN), sp.csr_array(matrix)
    modes, load = part.own(lo.rigid_body_modes(nodes)), np.tile([0, AREA], N)
    attached = as_petsc(part.own(matrix), len(modes))
    vectors = [PETSc.Vec().createWithArray(mode.copy(), comm=WORLD) for mode in modes.T]
    attached.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=WORLD))

    def energy(x):
        gradient = matrix @ (u := part.whole(x)) - load
        return u @ (gradient - load) / 2, part.own(gradient)

    solve = partial(lo.minimize, energy, np.zeros(len(modes)), jac=True, comm=WORLD, precond="amg")
    plain, given, found = (
        solve(hess=part.own(matrix)),
        solve(hess=part.own(matrix), near_null=modes),
        solve(hess=attached),
    )
    assert plain.success and given.success  # noqa: PT018
    assert "gamg" in plain.precond_reason
    assert found.ncg == given.ncg < plain.ncg, (plain.ncg, given.ncg, found.ncg)


if __name__ == "__main__":
    uses_petsc = sys.argv[3] == "True"
    EXPECTED = "PETSc's" if uses_petsc else "each rank's own hierarchy"
    if not uses_petsc:
        sys.modules["petsc4py"] = None
    globals()[sys.argv[1]](Path(sys.argv[2]))
