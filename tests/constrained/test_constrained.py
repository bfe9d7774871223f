import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import largeopt as lo
from examples import poisson_control
from largeopt.constrained.units import units_of_x
from largeopt.linalg.operators import as_operator
from largeopt.linalg.spaces.box import Box
from largeopt.linalg.spaces.space import Space
from largeopt.problems import elliptic_control, hanging_chain, shortest_curve
from tests.api.test_contract import Recorded
from tests.lsq.test_least_squares import FORMS, opaque


@pytest.fixture(params=["interior-point", "sqp", None])
def minimize(request):
    return lambda *args, **kwargs: lo.minimize(*args, method=request.param, **kwargs)


def solved(p, method=None, **given):
    parts = {"hess": p.hess, "bounds": p.bounds, "constraints": p.constraints} | given
    return lo.minimize(p.fun_and_grad, p.x0, jac=True, method=method, **parts)


def hs71(known, f_unit=1.0, c_unit=1.0, form=np.asarray):
    """Hock and Schittkowski's problem 71, with derivatives up to the order `known`."""

    def jac(x):
        return f_unit * np.array(
            [x[3] * (x[0] + x[:3].sum()), x[0] * x[3], x[0] * x[3] + 1, x[0] * x[:3].sum()]
        )

    def hess(x):
        edge = np.array(
            [[x[3]] * 3 + [x[0] + x[:3].sum()], [0, 0, 0, x[0]], [0, 0, 0, x[0]], [0] * 4]
        )
        return form(f_unit * (edge + edge.T))

    def curvature(x, v):
        return form(
            c_unit * (v[0] * x.prod() / np.outer(x, x) * (1 - np.eye(4)) + 2 * v[1] * np.eye(4))
        )

    derivatives = [
        ("jac", lambda x: form(c_unit * np.array([x.prod() / x, 2 * x]))),
        ("hess", curvature),
    ]
    sides = c_unit * np.array([[25, 40], [np.inf, 40]])
    values = Recorded(lambda x: c_unit * np.array([x.prod(), x @ x]))
    return dict([("jac", jac), ("hess", hess)][:known]) | {
        "fun": Recorded(lambda x: f_unit * (x[0] * x[3] * x[:3].sum() + x[2])),
        "x0": [1, 5, 5, 1],
        "bounds": (1, 5),
        "constraints": NonlinearConstraint(values, *sides, **dict(derivatives[:known])),
    }


HS71 = [1, 4.7429996, 3.8211500, 1.3794083]


@pytest.mark.parametrize("known", [0, 1, 2])
@pytest.mark.parametrize(
    ("f_unit", "c_unit"), [(1, 1), (1e-12, 1), (1e12, 1), (1, 1e-8), (1e-6, 1e8)]
)
def test_a_published_solution_in_any_units(minimize, known, f_unit, c_unit):
    call = hs71(known, f_unit, c_unit)
    result = minimize(**call)
    assert result.success
    assert_allclose(result.x, HS71, atol=1e-6)
    assert_allclose(result.multipliers[0] * c_unit / f_unit, [0.5522937, -0.1614686], atol=1e-5)
    assert_allclose(result.bound_multipliers / f_unit, [1.0878712, 0, 0, 0], atol=1e-5)
    for function in call["fun"], call["constraints"].fun:
        points = np.frombuffer(b"".join(function.points))
        assert 1 <= points.min() <= points.max() <= 5
    assert result.nfev == len(set(call["fun"].points))


@pytest.mark.parametrize(("precond", "solver"), [("auto", "lapack"), (np.eye(6), "minres")])
def test_small_operators_are_read_unless_there_is_a_preconditioner(precond, solver):
    result = lo.minimize(**hs71(2, form=opaque), precond=precond)
    assert (result.outcome, result.factorization.split()[0]) == ("converged", solver)
    assert_allclose(result.x, HS71, atol=1e-6)


@pytest.mark.parametrize("method", ["interior-point", "sqp"])
@settings(max_examples=20)
@given(seed=st.integers(0, 10**6))
def test_a_convex_program_meets_the_kkt_conditions(method, seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 9, 2)
    a, inside, target = rng.normal(size=(m, n)), rng.normal(size=n), 3 * rng.normal(size=n)
    below, above = rng.choice([0, 0.5, np.inf], (2, m))
    lower, upper = inside - rng.choice([0, 1, np.inf], n), inside + rng.choice([0, 1, np.inf], n)
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, inside @ inside + 1, lambda x: 2 * x)
    result = lo.minimize(
        lambda x: (np.sum((x - target) ** 2) / 2, x - target),
        9 * rng.normal(size=n),
        jac=True,
        bounds=scipy.optimize.Bounds(lower, upper),
        method=method,
        constraints=[LinearConstraint(a, a @ inside - below, a @ inside + above), ball],
    )
    x, (rows, pressure) = result.x, result.multipliers
    # With no interior the barrier's multipliers diverge, and their rounding decides the verdict.
    assert result.success or (method == "interior-point" and np.abs(rows).max() > 1e7)
    assert result.violation < 1e-7
    assert_allclose(x - target, a.T @ rows + 2 * x * pressure + result.bound_multipliers, atol=1e-5)
    room = np.where(rows > 0, below + a @ (x - inside), above - a @ (x - inside))
    assert (np.abs(rows) * room.clip(0, 1) < 1e-5).all()
    assert pressure[0] < 1e-7


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_repeated_rows_and_more_equations_than_unknowns(minimize, form):
    a = np.array([[1.0, 1, 0], [1, 1, 0], [2, 2, 0], [0, 1, 1], [1, 2, 1]])
    rows = NonlinearConstraint(a.dot, a @ [1, 2, 3], a @ [1, 2, 3], lambda x: form(a))
    result = minimize(lambda x: (x @ x, 2 * x), np.zeros(3), jac=True, constraints=rows)
    assert result.success
    assert_allclose(result.x, np.linalg.lstsq(a, a @ [1, 2, 3])[0], atol=1e-6)


def test_dicts_with_arguments(minimize):
    """The example in SciPy's manual."""
    sides = [(1, -2, 2), (-1, -2, 6), (-1, 2, 2)]
    dicts = [
        {"type": "ineq", "fun": lambda x, a, b, c: a * x[0] + b * x[1] + c, "args": s}
        for s in sides
    ]
    result = minimize(
        lambda x: (x[0] - 1) ** 2 + (x[1] - 2.5) ** 2,
        (2, 0),
        bounds=((0, None),) * 2,
        constraints=dicts,
    )
    assert_allclose(result.x, [1.4, 1.7], atol=1e-6)
    assert_allclose(np.ravel(result.multipliers), [0.8, 0, 0], atol=1e-6)


def test_a_start_where_the_jacobian_vanishes(minimize):
    result = minimize(
        lambda x: x[0] + x[1], [0, 0], constraints=NonlinearConstraint(lambda x: x @ x, 2, 2)
    )
    assert result.success
    assert_allclose(result.x, -1, atol=1e-6)


def test_a_maximum_along_the_constraint_is_left(minimize):
    result = minimize(sum, [1, 1], constraints=NonlinearConstraint(lambda x: x @ x, 2, 2))
    assert result.success
    assert_allclose(result.x, -1, atol=1e-6)


def test_the_trap_of_waechter_and_biegler(minimize):
    both = NonlinearConstraint(lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5], 0, 0)
    result = minimize(
        lambda x: x[0], [-2, 3, 1], bounds=[(None, None), (0, None), (0, None)], constraints=both
    )
    assert result.success
    assert_allclose(result.x, [1, 0, 0.5], atol=1e-6)


def test_functions_may_fail(minimize):
    def logs(x):
        if (x <= 0).any():
            raise lo.EvaluationFailed
        return np.log(x).sum()

    result = minimize(
        lambda x: 100 * x[0] + x[1], [3, 3], constraints={"type": "ineq", "fun": logs}
    )
    assert_allclose(result.x, [0.1, 10], rtol=1e-5)
    assert (
        minimize(sum, [-1, 3], constraints={"type": "eq", "fun": logs}).outcome
        == "evaluation_failed"
    )


class TestNoFalseSuccess:
    def test_two_discs_that_do_not_meet(self, minimize):
        discs = [
            NonlinearConstraint(lambda x, c=c: (x[0] - c) ** 2 + x[1] ** 2, 0, 1) for c in (-2, 2)
        ]
        result = minimize(
            lambda x: x[1], [0, 3], constraints=[LinearConstraint([1, 1], -9, 9), *discs]
        )
        assert result.outcome == "infeasible"
        assert result.violation == pytest.approx(3, abs=1e-3)
        assert "constraints[1]" in result.message
        assert "constraints[0]" not in result.message

    def test_equations_that_contradict(self, minimize):
        result = minimize(
            lambda x: x @ x, [3, 0], constraints=LinearConstraint(np.ones((2, 2)), [1, 2], [1, 2])
        )
        assert (result.outcome, result.violation) == ("infeasible", pytest.approx(0.5, abs=1e-4))

    def test_no_minimum(self, minimize):
        result = minimize(
            lambda x: (-x[0], np.array([-1.0, 0])),
            [1, 1],
            jac=True,
            constraints=LinearConstraint([1, -1], 0, 0),
        )
        assert result.outcome == "unbounded"

    @pytest.mark.parametrize("spoil", [np.negative, lambda j: j + 1])
    @pytest.mark.slow
    def test_a_wrong_jacobian(self, minimize, spoil):
        circle = NonlinearConstraint(lambda x: x @ x, 2, 2, lambda x: spoil(2 * x))
        assert (
            minimize(lambda x: x[0] + 2 * x[1], [1, 0], constraints=circle).outcome
            == "bad_derivative"
        )

    def test_a_multiplier_that_takes_up_a_huge_entry(self, minimize):
        def fun(x):
            return 1e6 * x[2] + scipy.optimize.rosen(x[:2]), np.append(
                scipy.optimize.rosen_der(x[:2]), 1e6
            )

        result = minimize(
            fun, [-1.2, 1, 0], jac=True, constraints=LinearConstraint([0, 0, 1], 1, 1)
        )
        assert result.success
        assert_allclose(result.x, 1, atol=1e-5)

    def test_a_huge_right_hand_side(self, minimize):
        result = minimize(
            lambda x: (x @ x, 2 * x),
            [1, 1],
            jac=True,
            constraints={"type": "eq", "fun": lambda x: x.sum() - 1e10},
        )
        assert result.success
        assert_allclose(result.x, 5e9)

    def test_a_limit(self, minimize):
        result = minimize(**hs71(1), options={"maxiter": 2})
        assert (result.outcome, result.nit) == ("iteration_limit", 2)


class TestMaratos:
    """min 2(x·x − 1) − x₁ on the unit circle, whose solution is (1, 0)."""

    def run(self, **options):
        circle = NonlinearConstraint(
            lambda x: x @ x, 1, 1, lambda x: 2 * x, lambda x, v: 2 * v * np.eye(2)
        )
        result = lo.minimize(
            lambda x: (2 * (x @ x - 1) - x[0], 4 * x - [1, 0]),
            [np.cos(0.5), np.sin(0.5)],
            jac=True,
            hess=4 * np.eye(2),
            constraints=circle,
            method="sqp",
            options={"return_all": True, **options},
        )
        assert result.success
        return result, np.linalg.norm(np.array(result.allvecs) - [1, 0], axis=1)

    def test_the_plain_penalty_rejects_full_steps(self):
        result, errors = self.run(merit="penalty", correction=False)
        assert np.count_nonzero(np.diff(result.history.nfev) > 1) >= 2
        assert errors[1] > errors[0] / 2

    @pytest.mark.parametrize(
        "options",
        [
            {"merit": "shifted", "correction": False},
            {"merit": "augmented", "correction": False},
            {"correction": True},
            {"line_search": False},
        ],
    )
    def test_the_others_converge_quadratically(self, options):
        errors = self.run(**options)[1]
        assert (errors[1:] <= 2 * errors[:-1] ** 2 + 1e-15).all()


def test_the_penalty_can_fall():
    penalties = [
        lo.minimize(**hs71(2) | {"x0": [5, 5, 5, 5]}, method="sqp", options={"maxiter": k}).penalty
        for k in range(1, 7)
    ]
    assert np.diff(penalties).min() < 0


class TestGallery:
    @pytest.mark.parametrize("method", ["interior-point", "sqp"])
    def test_the_chain_is_a_catenary(self, method):
        a = scipy.optimize.brentq(lambda a: 2 * a * np.sinh(0.5 / a) - 1.5, 0.1, 9)
        x, y = solved(hanging_chain(100), method).x.reshape(2, -1)
        assert_allclose(y, a * (np.cosh((x - 0.5) / a) - np.cosh(0.5 / a)), atol=1e-3)

    def test_both_methods_find_the_same_curve(self):
        inside, active = (
            solved(shortest_curve(60), method) for method in ("interior-point", "sqp")
        )
        assert inside.fun == pytest.approx(active.fun, rel=1e-7)
        assert all(multipliers.max() > 0 for multipliers in active.multipliers)

    def test_linear_control_agrees_with_the_qp_solver(self):
        p = elliptic_control(40, semilinear=False)
        program = lo.Program(
            p.grad(p.x0),
            p.constraints[0].jac(p.x0),
            0,
            0,
            p.bounds.lb,
            p.bounds.ub,
            Q=p.hess(p.x0),
            offset=p.fun(p.x0),
        )
        result = solved(p)
        assert result.factorization.endswith("normal equations")
        assert result.fun == pytest.approx(lo.solve(program).fun, rel=1e-6)
        assert (result.x[:1600].max(), result.x.max()) == pytest.approx((0.45, 8), abs=1e-5)

    def test_other_ways_to_the_same_control(self):
        p = elliptic_control(12)
        best, wrapped = solved(p).fun, lambda x: opaque(p.hess(x))
        for given_parts in {"hess": None}, {"hess": wrapped}, {"method": "sqp"}:
            result = solved(p, **given_parts)
            assert result.success
            assert result.fun == pytest.approx(best, rel=1e-6)

    def test_a_large_indefinite_system_is_factored_whole(self):
        result = solved(hanging_chain(1500))
        assert result.success
        assert result.factorization.endswith("augmented system")

    def test_minres_counts_do_not_grow_with_the_mesh(self):
        coarse, fine = (poisson_control.solve(side) for side in (20, 100))
        assert (coarse.outcome, fine.outcome, fine.factorization) == (
            "converged",
            "converged",
            "minres",
        )
        assert fine.ncg <= 1.3 * coarse.ncg

    def test_a_gradient_that_fades_is_not_taken_for_units(self):
        g, zeros, row = np.linspace(1e-3, 1, 500) ** 4, np.zeros(500), np.zeros(1)
        jacobian = as_operator(opaque(np.ones((1, 500))), "J")
        bounds = Box(Space(500), zeros - np.inf, zeros + np.inf)
        assert (units_of_x(zeros, g, jacobian, bounds, row, row) == 1).all()


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ({"constraints": {"type": "geq", "fun": sum}}, "type"),
        ({"constraints": {"type": "eq", "func": sum}}, 'Did you mean "fun"'),
        ({"constraints": [sum]}, r"constraints\[0\] must be"),
        ({"constraints": LinearConstraint([1, 1], 0, 1)}, "4 columns"),
        ({"constraints": NonlinearConstraint(lambda x: x, 2, [3, 3, 1, 3])}, "crossed at index 2"),
        ({"constraints": NonlinearConstraint(sum, 0, 9, keep_feasible=True)}, "keep_feasible"),
        ({"method": "lbfgs"}, "with constraints"),
        ({"precond": np.eye(4)}, r"shape \(6, 6\)"),
    ],
)
def test_bad_input_is_named(bad, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        lo.minimize(**hs71(1) | bad)


@pytest.mark.parametrize("start", [0.0, 0.01, 1.0])
@pytest.mark.parametrize("n", [3, 4, 6])
def test_a_product_that_starts_flat_and_ends_steep(n, start):
    """The least sum of numbers with a given product has them all equal."""
    product = NonlinearConstraint(
        np.prod, 1e6, np.inf, lambda x: [np.delete(x, i).prod() for i in range(n)]
    )
    result = lo.minimize(
        np.sum, np.full(n, start), jac=np.ones_like, bounds=[(0, None)] * n, constraints=product
    )
    assert result.success
    assert result.x == pytest.approx(1e6 ** (1 / n), rel=1e-5)


@pytest.mark.parametrize("method", [None, "interior-point", "sqp"])
def test_a_start_at_the_centre_of_a_disc(method):
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    result = lo.minimize(lo.rosen, [0, 0], constraints=disc, method=method)
    assert result.x == pytest.approx([0.7864152, 0.6176983], abs=1e-6)
    assert result.nit < 40


def test_ftol_works_when_gtol_is_turned_off():
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    options = {"gtol": 0, "ftol": 1e-8}
    result = lo.minimize(lo.rosen, [1, 1], constraints=circle, method="SLSQP", options=options)
    assert "ftol" in result.message


class TestMinres:
    @pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator, opaque])
    @given(seed=st.integers(0, 10**6))
    def test_an_indefinite_system(self, form, seed):
        rng = np.random.default_rng(seed)
        basis = np.linalg.qr(rng.normal(size=(12, 12)))[0]
        a, b = basis * rng.choice([-3, -1, 2, 5], 12) @ basis.T, rng.normal(size=12)
        for precond in None, np.diag(rng.uniform(1, 9, 12)):
            result = lo.minres(form(a), b, precond=precond, rtol=1e-11)
            assert result.success
            assert result.nit <= (4 if precond is None else 30)
            assert np.linalg.norm(a @ result.x - b) <= 1e-11 * np.linalg.norm(b)

    def test_no_solution_and_a_bad_preconditioner(self):
        assert lo.minres(np.diag([1.0, -1, 0]), np.ones(3)).outcome == "stalled"
        assert lo.minres(np.eye(3), np.ones(3), precond=-np.eye(3)).outcome == "numerical_error"
