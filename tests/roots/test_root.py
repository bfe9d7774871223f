import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, spsolve

import largeopt as lo
from largeopt.problems.grids import laplacian

TESTS = Path(__file__).parents[1]


def pair(x):
    """The example of SciPy's manual."""
    return [x[0] + (x[0] - x[1]) ** 3 / 2 - 1, (x[1] - x[0]) ** 3 / 2 + x[1]]


def pair_jacobian(x):
    slope = 1.5 * (x[0] - x[1]) ** 2
    return [[1 + slope, -slope], [-slope, 1 + slope]]


def convection(side, speed):
    """The matrix of −Δu + speed·∂u/∂x, times h²."""
    central = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    return (laplacian(side, 2) + speed / (2 * side + 2) * sp.kron(central, sp.eye(side))).tocsr()


@pytest.mark.parametrize(
    "method",
    [None, "hybr", "LM", "krylov", "broyden1", "anderson", "df-sane", "excitingmixing"],
)
def test_scipys_names(method):
    result = lo.root(pair, [0, 0], method=method)
    assert (result.success, result.status) == (True, 1)
    assert_allclose(result.x, scipy.optimize.root(pair, [0, 0], tol=1e-13).x, rtol=1e-7)
    assert_allclose(result.fun, pair(result.x))


@pytest.mark.parametrize(
    "given",
    [
        {"fun": pair, "jac": pair_jacobian},
        {"fun": pair, "jac": lambda x: sp.coo_array(pair_jacobian(x))},
        {"fun": lambda x: (pair(x), pair_jacobian(x)), "jac": True},
    ],
)
def test_a_jacobian_saves_the_differences(given):
    result = lo.root(x0=[0, 0], **given)
    assert_allclose(result.x, [0.8411639, 0.1588361], rtol=1e-6)
    assert result.nfev <= result.nit + 2


def test_col_deriv_args_and_the_callback():
    matrix, seen = np.array([[1.0, 5], [0, 2]]), []
    result = lo.root(
        lambda x, b: matrix @ x - b,
        [0, 0],
        (np.ones(2),),
        jac=lambda x, b: matrix.T,
        callback=lambda x, f: seen.append(f),
        options={"col_deriv": True},
    )
    assert_allclose(result.x, [-1.5, 0.5])
    assert_allclose(seen[0], 0, atol=1e-14)


def chebyquad(x):
    degrees = np.arange(2, x.size + 1, 2)
    means = np.polynomial.chebyshev.chebvander(2 * x - 1, x.size).mean(axis=0)
    means[degrees] += 1 / (degrees**2 - 1)
    return means[1:]


def powell_singular(x):
    return [x[0] + 10 * x[1], x[2] - x[3], (x[1] - 2 * x[2]) ** 2, (x[0] - x[3]) ** 2]


@pytest.mark.parametrize(
    ("fun", "x0", "solution"),
    [
        (powell_singular, [3, -1, 0, 1], 0),
        (np.arctan, [30.0], 0),
        (lambda x: (1e12 * x) ** 2 - 2, [1e-11], 2**0.5 * 1e-12),
        (lambda x: 1e-9 * x - 3, [0.0], 3e9),
        (lambda x: 1e200 * (x**3 - 8), [1.0], 2),
        (lambda x: np.log(x) if x[0] > 0 else np.nan, [30.0], 1),
        (
            lambda x: [1e4 * x[0] * x[1] - 1, np.exp(-x).sum() - 1.0001],
            [0, 1],
            [1.098159e-5, 9.106146],  # Moré, Garbow and Hillstrom (1981)
        ),
    ],
)
def test_hard_small_systems(fun, x0, solution):
    result = lo.root(fun, x0)
    assert result.success
    assert_allclose(result.x, solution, rtol=1e-6, atol=0 if np.any(solution) else 1e-8)


def test_a_nearly_singular_start_is_left_along_the_damped_path():
    result = lo.root(chebyquad, np.arange(1.0, 10))
    assert result.success
    assert result.x.min() == pytest.approx(0.04420535)  # Chebyshev's first node of nine


@pytest.mark.parametrize("method", [None, "anderson"])
@pytest.mark.parametrize("n", [1, 600])
@pytest.mark.parametrize("fun", [lambda x: x * x + 1e-3, lambda x: 1 / (1 + x * x)])
def test_no_root_is_no_success(fun, n, method):
    assert not lo.root(fun, np.ones(n), method=method, options={"maxiter": 300}).success


NEUMANN = laplacian(30, 2) - sp.diags_array(laplacian(30, 2).sum(axis=1))


@pytest.mark.parametrize(
    "given",
    [
        {"fun": lambda x: x.sum() - np.array([1, 2]), "x0": [0, 0]},
        {"fun": lambda u: NEUMANN @ u - 1, "x0": np.zeros(900), "jac": NEUMANN},
        {"fun": lambda u: NEUMANN @ u - 1, "x0": np.zeros(900), "method": "anderson"},
        {"fun": lambda x: (1e9 * x) ** 2 + 1, "x0": [1.0], "method": "anderson"},
        {"fun": lambda x: np.sign(x - 1) + x - 0.5, "x0": [3.0]},
        {"fun": lambda x: x * x - 2, "x0": [1.0], "jac": lambda x: 2e9 * x},
    ],
)
def test_what_only_looks_like_a_root_is_no_success(given):
    assert not lo.root(**given, options={"maxiter": 300}).success


def test_a_small_unknown_beside_a_large_one():
    result = lo.root(lambda x: [x[0] - 1e5, (1e9 * x[1]) ** 2 - 2], [1e5, 1e-7])
    assert result.success
    assert_allclose(result.x, [1e5, 2**0.5 * 1e-9], rtol=1e-5)


def test_a_start_at_the_root_and_a_root_with_zeros():
    matrix, truth = convection(30, 20), np.maximum(np.linspace(-1, 1, 900), 0)
    for start in truth + 1e-16, np.ones(900):
        result = lo.root(lambda u: matrix @ (u - truth) + u**3 - truth**3, start)
        assert result.success
        assert_allclose(result.x, truth, atol=1e-9)


def test_equations_in_any_order():
    matrix = convection(40, 20)[np.random.default_rng(0).permutation(1600)]
    result = lo.root(lambda u: matrix @ u - 1, np.zeros(1600))
    assert_allclose(result.x, spsolve(matrix, np.ones(1600)), rtol=1e-7)


def test_a_wrong_jacobian_is_named():
    result = lo.root(lambda x: x**3 - 2, [1.0, 2.0], jac=lambda x: np.diag([3, -3] * x * x))
    assert result.outcome == "bad_derivative"
    assert "row 1" in result.message


@pytest.mark.parametrize("entry", [np.nan, np.inf])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_jacobian_that_is_not_finite_is_named(form, entry):
    jacobian = form(np.array([[1, entry], [0, 1]]))
    result = lo.root(lambda x: x**3 - 1, [2.0, 3.0], jac=lambda x: jacobian)
    assert result.outcome == "evaluation_failed"
    assert "Jacobian is not finite" in result.message


@pytest.mark.parametrize("speed", [0, 40, 2000])
@pytest.mark.parametrize("sign", [1, -1e9])
def test_convection_from_the_residual_alone(speed, sign):
    matrix, truth = convection(100, speed), np.linspace(1, 2, 10_000)
    load = matrix @ truth + 1e-4 * truth**3
    result = lo.root(lambda u: sign * (matrix @ u + 1e-4 * u**3 - load), np.zeros(10_000))
    assert result.success
    assert_allclose(result.x, truth, rtol=1e-7)
    assert result.nfev < 300


@pytest.mark.parametrize("precond", ["amg", "lu", "jacobi", None, "own"])
def test_each_preconditioner_on_an_operator(precond):
    matrix, load = convection(30, 20), np.ones(900)
    own = LinearOperator(matrix.shape, lambda r: spsolve(matrix, r), dtype=float)
    result = lo.root(
        lambda u: matrix @ u - load,
        0 * load,
        jac=LinearOperator(matrix.shape, matrix.dot),
        precond=own if precond == "own" else precond,
    )
    assert result.precond == {None: "none", "own": "user"}.get(precond, precond)
    assert_allclose(result.x, spsolve(matrix, load), rtol=1e-7)


def test_multigrid_counts_do_not_grow():
    coarse, fine = (
        lo.root(lambda u, a=a: a @ u - 1, np.zeros(a.shape[0]), jac=a, precond="amg").ncg
        for a in (convection(50, 40), convection(200, 40))
    )
    assert fine <= 1.5 * coarse


def test_a_saddle_point_system():
    stiffness = convection(30, 20)
    coupling = sp.eye_array(400, 900, format="csr") - sp.eye_array(400, 900, k=437)
    matrix = sp.block_array([[stiffness, coupling.T], [coupling, None]], format="csr")
    result = lo.root(lambda z: matrix @ z - 1, np.zeros(1300))
    assert (result.outcome, result.precond) == ("converged", "lu")
    assert_allclose(result.x, spsolve(matrix, np.ones(1300)), rtol=1e-6, atol=1e-7)


def test_the_cavity_has_the_vortex_of_ghia_ghia_and_shin():
    equations = runpy.run_path(str(TESTS.parent / "examples" / "cavity.py"))["navier_stokes"]
    result = lo.root(equations, np.zeros((2, 65, 65)), args=(400,))
    assert result.success
    assert result.x[0].min() == pytest.approx(-0.113909, rel=0.05)


@pytest.mark.parametrize("sign", [1, -1])
def test_anderson_on_chandrasekhars_equation(sign):
    mu, albedo = (np.arange(600) + 0.5) / 600, 0.99
    kernel = albedo / 1200 * mu[:, None] / np.add.outer(mu, mu)
    result = lo.root(lambda h: sign * (1 / (1 - kernel @ h) - h), np.ones(600), method="anderson")
    assert result.success
    assert result.x.mean() == pytest.approx(2 / albedo * (1 - (1 - albedo) ** 0.5), rel=1e-7)
    assert result.nfev < 30  # The plain iteration takes about 80.


def test_tolerances_that_are_asked_for():
    crude = lo.root(lambda x: x**3, [1.0], options={"fatol": 1e-3})
    assert crude.success
    assert 1e-4 < crude.optimality <= 1e-3
    assert not lo.root(lambda x: x * x - 2, [1.0], options={"fatol": 1e-30}).success
    assert lo.root(pair, [0, 0], options={"maxiter": 1}).outcome == "iteration_limit"


def test_no_point_is_evaluated_twice():
    matrix, seen = convection(30, 20), []
    lo.root(lambda u: seen.append(u.tobytes()) or matrix @ u + u**3 - 1, np.zeros(900))
    assert len(set(seen)) == len(seen)


def test_more_equations_than_unknowns():
    def three(x):
        return [x[0] - 1, x[1] - 2, x[0] + x[1] - 6]

    assert_allclose(lo.root(three, [0, 0], method="lm").x, [2, 3])
    with pytest.raises(ValueError, match="use least_squares"):
        lo.root(three, [0, 0])


@pytest.mark.parametrize("method", ["newton-krylov", "anderson"])
def test_a_checkpoint_is_carried_on(method, tmp_path):
    whole, path = lo.root(pair, [0, 0], method=method), tmp_path / "run"
    lo.root(pair, [0, 0], method=method, options={"maxiter": 2}, checkpoint=path)
    resumed = lo.root(pair, [0, 0], method=method, checkpoint=path)
    assert resumed.history.fun.tolist() == whole.history.fun.tolist()

    shutil.copy(TESTS / "long_runs" / "saved" / "2" / f"root-{method}.ckpt", path)
    assert_allclose(lo.root(pair, [0, 0], method=method, checkpoint=path).x, whole.x, rtol=1e-7)
