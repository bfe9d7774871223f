"""Control problems from operators alone, and KKT systems by multigrid."""

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from skfem.helpers import dot, grad

import largeopt as lo
from largeopt.linalg.kkt.state_equation import state_equation
from largeopt.linalg.operators import as_operator
from largeopt.linalg.recovery.substitute import Substitute
from largeopt.problems import elliptic_control
from largeopt.problems.grids import laplacian
from tests.constrained.test_constrained import solved
from tests.lsq.test_least_squares import opaque


def substituted(substitute, matrix):
    found = substitute.of(as_operator(opaque(matrix), "it"), lambda: None).entries()
    assert abs(found - matrix).max() <= 1e-9 * abs(matrix).max()
    return found


class TestEntriesFromProducts:
    def test_columns_in_unlike_units_and_a_dense_row(self):
        rows = sp.hstack([2e11 * laplacian(30, 2), 1e-6 * sp.eye_array(900)])
        matrix = sp.vstack([rows, np.linspace(1, 2, 1800)[None]], "csr")
        found = substituted(Substitute(is_symmetric=False), matrix)
        assert_allclose(found.diagonal(900), 1e-6, rtol=1e-9)

    def test_a_pattern_that_grows_from_nothing_to_an_arrow(self):
        substitute, grid = Substitute(is_symmetric=True), laplacian(30, 2)
        edge = sp.csr_array((np.ones(900), (np.zeros(900, int), np.arange(900))), (900, 900))
        for matrix in 0 * grid, sp.eye_array(900), grid, 2 * grid, grid + edge + edge.T:
            substituted(substitute, sp.csr_array(matrix))

    def test_a_large_dense_operator_is_left_alone(self):
        operator = as_operator(opaque(np.random.default_rng(0).random((600, 700))), "it")
        assert Substitute(is_symmetric=False).of(operator, lambda: None) is operator

    @pytest.mark.parametrize("method", ["interior-point", "sqp"])
    def test_operators_give_the_run_of_matrices(self, method):
        p = elliptic_control(24)
        (c,), plain = p.constraints, solved(p, method)
        hidden = NonlinearConstraint(
            c.fun, 0, 0, lambda x: opaque(c.jac(x)), lambda x, v: opaque(c.hess(x, v))
        )
        result = solved(p, method, hess=lambda x: opaque(p.hess(x)), constraints=hidden)
        assert (result.outcome, result.ncg) == ("converged", 0)
        assert result.nit <= plain.nit + 2
        assert_allclose(result.x, plain.x, atol=1e-4)

    @pytest.mark.parametrize("library", ["jax", "torch"])
    def test_automatic_derivatives_are_all_that_is_needed(self, library):
        xp = pytest.importorskip("jax.numpy" if library == "jax" else "torch")
        n = 400

        def equation(x):
            y, u = x[: n + 2], x[n + 2 :]
            return 2 * y[1:-1] - y[2:] - y[:-2] + (y[1:-1] ** 3 - u) / n**2

        limits = np.array([0, *[9] * n, 0, *[5] * n])
        result = lo.minimize(
            lambda x: xp.mean((x[: n + 2] - 1) ** 2) + 1e-3 * xp.mean(x[n + 2 :] ** 2),
            np.zeros(2 * n + 2),
            jac=library,
            bounds=Bounds(-limits, limits),
            constraints=NonlinearConstraint(equation, 0, 0, jac=library),
        )
        assert result.success
        assert result.nhev > 0 == result.ncg
        assert result.nit < 25


def on_tetrahedra(kind):
    """A quadratic cost, a linear equation and bounds, with the states in the places returned."""
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 13)] * 3)
    rng, inside = np.random.default_rng(0), mesh.interior_nodes()
    mesh.p[:, inside] += rng.uniform(-0.015, 0.015, (3, inside.size))
    basis, wind = skfem.Basis(mesh, skfem.ElementTetP1()), 20.0 * (kind == "convection")
    stiffness = skfem.asm(
        skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v)) + wind * grad(u)[0] * v), basis
    )
    product = skfem.BilinearForm(lambda u, v, _: u * v)
    mass = observed = acting = skfem.asm(product, basis)
    states = controls = inside
    if kind == "boundary":
        stiffness, acting = stiffness + mass, skfem.asm(product, basis.boundary())
        states, controls = np.arange(basis.N), mesh.boundary_nodes()
    if kind == "partial":
        observed = skfem.asm(product, basis.with_elements(lambda x: x[0] > 0.5))
    rows = sp.hstack([stiffness[states][:, states], -acting[states][:, controls]], "csr")
    cost = acting + (1e-2 * stiffness if kind == "smooth" else 0)
    hessian = sp.block_diag(
        [observed[states][:, states], 1e-4 * cost[controls][:, controls]], "csr"
    )
    target = np.append(np.sin(3 * mesh.p[:, states]).prod(axis=0), np.zeros(controls.size))
    limits = np.repeat([np.inf, 0.5 if kind == "boundary" else 20], [states.size, controls.size])
    order = rng.permutation(target.size) if kind == "shuffled" else np.arange(target.size)
    units = np.where(np.isinf(limits), 1e-5, 1e7) if kind == "units" else np.ones(target.size)
    scaling = sp.diags_array(1 / units, format="csr")[:, order]
    hessian, target = scaling.T @ hessian @ scaling, (units * target)[order]
    constraints = [LinearConstraint(rows @ scaling, 0, 0)]
    if kind == "budget":
        constraints.append(LinearConstraint(1.0 * np.isfinite(limits), ub=2 * controls.size))
    return np.isinf(limits)[order], {
        "fun": lambda x: ((x - target) @ hessian @ (x - target) / 2, hessian @ (x - target)),
        "x0": 0 * target,
        "jac": True,
        "hess": hessian,
        "bounds": Bounds(-(units * limits)[order], (units * limits)[order]),
        "constraints": constraints,
    }


KINDS = "plain", "convection", "boundary", "partial", "smooth", "shuffled", "units", "budget"


class TestByMultigrid:
    @pytest.mark.parametrize("kind", KINDS)
    def test_the_states_are_found(self, kind):
        states, given = on_tetrahedra(kind)
        rows = sp.csr_array(given["constraints"][0].A)
        found = state_equation(
            rows, np.ones(rows.shape[0], bool), np.ones(states.size, bool), False
        )
        assert found.columns.tolist() == np.flatnonzero(states).tolist()

    @pytest.mark.parametrize("kind", KINDS)
    @pytest.mark.slow
    def test_it_agrees_with_the_factor(self, kind):
        _, given = on_tetrahedra(kind)
        by_factor, result = lo.minimize(**given), lo.minimize(**given, precond="amg")
        assert by_factor.success
        assert (result.outcome, result.factorization) == ("converged", "minres with multigrid")
        assert result.fun == pytest.approx(by_factor.fun, rel=1e-7)
        assert result.ncg < (800 if kind == "partial" else 250) * result.nit

    def test_the_steps_depend_little_on_the_mesh_and_the_cost(self):
        problems = [
            elliptic_control(side, dim=3, cost=cost, bounded=False)
            for side in (8, 20)
            for cost in (1e-2, 1e-6)
        ]
        results = [solved(p, precond="amg") for p in problems]
        assert all(result.success for result in results)
        assert max(result.ncg / result.nit for result in results) < 40

    def test_it_is_chosen_in_three_dimensions_and_not_in_two(self):
        flat, solid = (
            elliptic_control(100, bounded=False),
            elliptic_control(34, dim=3, bounded=False),
        )
        assert "minres" not in solved(flat).factorization
        assert solved(solid).factorization == "minres with multigrid"

    @pytest.mark.parametrize("state", [slice(0, 512), np.arange(512), np.arange(1024) < 512])
    def test_the_states_may_be_given(self, state):
        p = elliptic_control(8, dim=3)
        result = solved(p, precond="amg", state=state)
        assert result.factorization == "minres with multigrid"
        assert result.fun == pytest.approx(solved(p).fun, rel=1e-8)

    @pytest.mark.parametrize("state", [[5000], [0.5], [], [True, False], [0, 1, 1]])
    def test_bad_states_are_named(self, state):
        with pytest.raises(ValueError, match="state must"):
            solved(elliptic_control(4), state=state)


def test_a_metric_frees_the_steps_from_the_mesh():
    def steps(side, has_metric):
        pde, area = lo.problems.reaction_diffusion(side), np.full(side**2, side**-2.0)
        result = lo.minimize(
            pde.fun_and_grad,
            pde.x0,
            jac=True,
            constraints=LinearConstraint(area, 0.1, 0.1),
            metric=laplacian(side, 2) if has_metric else None,
        )
        assert result.success
        return result.nit

    assert steps(40, True) <= steps(12, True) + 4 < steps(40, False) / 3


@pytest.mark.parametrize(("side", "method"), [(12, "sqp"), (12, None), (50, None)])
@pytest.mark.parametrize("first", [0.0, 300.0])
def test_a_heated_plate_in_si_units_takes_one_step(side, method, first):
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 0.05, side)] * 2)
    inside = mesh.interior_nodes()
    mesh.p[:, inside] += np.random.default_rng(0).uniform(-0.01, 0.01, (2, inside.size)) / side
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    forms = lambda u, v, _: 50 * dot(grad(u), grad(v)), lambda u, v, _: u * v
    stiffness, mass = (skfem.asm(skfem.BilinearForm(f), basis)[inside][:, inside] for f in forms)
    hessian, level = (
        sp.block_diag([mass, 1e-14 * mass], "csr"),
        stiffness @ np.full(inside.size, 300),
    )
    target = np.append(300 + 50 * (mesh.p[0, inside] > 0.02), np.zeros(inside.size))
    rows = sp.hstack([stiffness, -mass], "csr")
    result = lo.minimize(
        lambda x: ((x - target) @ hessian @ (x - target) / 2, hessian @ (x - target)),
        np.repeat([first, 0], inside.size),
        method=method,
        jac=True,
        hess=hessian,
        constraints=LinearConstraint(rows, level, level),
    )
    assert (result.success, result.nit <= 2) == (True, True)
    rise, power = np.split(result.x - np.repeat([300, 0], inside.size), 2)
    assert_allclose(
        1e-14 * stiffness @ power, mass @ (target[: inside.size] - 300 - rise), atol=1e-10
    )


def test_the_start_and_the_bounds_confirm_modest_units():
    p, n = elliptic_control(20), 400
    units, origin = np.repeat([1.0, 1e5], n), np.repeat([3.0, 0], n)
    rows = sp.hstack([21**2 * laplacian(20, 2), -1e-5 * sp.eye_array(n) * 21**2], "csr")
    scaling = sp.diags_array(1 / units)
    result = lo.minimize(
        lambda x: (p.fun((x - origin) / units), p.grad((x - origin) / units) / units),
        origin,
        jac=True,
        hess=scaling @ p.hess(p.x0) @ scaling,
        bounds=Bounds(np.repeat([-np.inf, 0], n), np.repeat([3.45, 1e5], n)),
        constraints=LinearConstraint(rows, rows @ origin, rows @ origin),
    )
    assert result.success
    assert result.nit < 22


@pytest.mark.parametrize("precond", ["auto", "amg"])
def test_a_saddle_of_a_control_problem_is_left(precond):
    """Along the first mode the curvature is −1 + 0.001·(2π²)² < 0."""
    n, rows = 900, sp.hstack([31**2 * laplacian(30, 2), -sp.eye_array(900)], "csr")
    quartic, weights = np.repeat([1.0, 0.0], n), np.repeat([-1, 1e-3], n)
    result = lo.minimize(
        lambda x: (quartic @ x**4 / 4 + weights @ x**2 / 2, quartic * x**3 + weights * x),
        np.zeros(2 * n),
        jac=True,
        hess=lambda x: sp.diags_array(3 * quartic * x**2 + weights),
        constraints=LinearConstraint(rows, 0, 0),
        precond=precond,
    )
    assert (result.success, result.fun) == (True, pytest.approx(-41.0254073))
