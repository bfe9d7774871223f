"""What every method of `minimize` promises. A method joins these tests by being in `METHODS`."""

import pickle
import time
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import largeopt as lo
from largeopt.api.intake.methods import METHODS
from tests.classics import CLASSICS

# These converge linearly, at a rate set by the condition number. They get a gentler valley, and on
# hard problems are asked only to be truthful.
SLOW = "steepest", "greedy-coordinate", "cyclic-coordinate", "block-coordinate"
SURE = "lbfgs", "newton-cg", "trust-ncg", "newton", "trust-exact"
valley = SimpleNamespace(wall=1.0)


def rosen(x):
    return np.sum(100 * valley.wall * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosen_der(x):
    return valley.wall * scipy.optimize.rosen_der(x) + (1 - valley.wall) * np.append(
        2 * (x[:-1] - 1), 0
    )


def rosen_hess(x):
    return valley.wall * scipy.optimize.rosen_hess(x) + (1 - valley.wall) * np.diag(
        [2] * (len(x) - 1) + [0]
    )


def rosen_hess_prod(x, p):
    return rosen_hess(x) @ p


START = np.array([-1.2, 1.0, 0.8, 1.3])
DERIVATIVES = {
    "hess": {"jac": rosen_der, "hess": rosen_hess},
    "hessp": {"jac": rosen_der, "hessp": rosen_hess_prod},
    "pattern": {"jac": rosen_der, "hess_sparsity": rosen_hess(START)},
    "gradient": {"jac": rosen_der},
    "nothing": {},
}
each_derivative = pytest.mark.parametrize("given", DERIVATIVES.values(), ids=DERIVATIVES)


@pytest.fixture(params=[*METHODS, None])
def method(request, monkeypatch):
    monkeypatch.setattr(valley, "wall", 0.005 if request.param in SLOW else 1.0)
    return request.param


@pytest.fixture
def minimize(method):
    def run(*args, options=None, **kwargs):
        blocks = {"blocks": [slice(2), slice(2, None)]} if method == "block-coordinate" else {}
        return lo.minimize(*args, method=method, options=blocks | (options or {}), **kwargs)

    return run


class Recorded:
    def __init__(self, function):
        self.function, self.points, self.values = function, [], []

    def __call__(self, x):
        self.points.append(x.tobytes())
        self.values.append(self.function(x))
        return self.values[-1]


def bowl(x, centre=(1.0, -2.0, 3.0), curvatures=(1.0, 10.0, 100.0)):
    """Convex, with quartic walls."""
    d = x - centre
    return np.sum(curvatures * d**2 / 2 + d**4 / 4), curvatures * d + d**3


CENTRE = np.array([1.0, -2.0, 3.0])


@each_derivative
def test_finds_the_minimum_and_counts_truly(minimize, given):
    fun = Recorded(rosen)
    result = minimize(fun, np.abs(START), **given)
    assert (result.outcome, result.success, result.status) == ("converged", True, 0)
    assert_allclose(result.x, 1, atol=1e-6)
    assert result.fun == rosen(result.x)
    assert_allclose(result.jac, rosen_der(result.x), atol=1e-6)
    assert result.optimality == np.abs(result.jac).max()
    assert result.nfev == len(fun.points) == len(set(fun.points))
    assert len(result.history) == result.nit + 1
    assert result.history.fun[-1] == result.fun


@pytest.mark.parametrize("name", CLASSICS)
def test_reaches_a_published_minimum(minimize, method, name):
    classic, is_slow = CLASSICS[name], method in (*SLOW, "cg")
    result = minimize(
        classic.fun_and_grad, classic.x0, jac=True, options={"maxiter": 200 if is_slow else None}
    )
    if is_slow and result.outcome in ("iteration_limit", "stalled"):
        return
    # SR1 learns noise from steps near rounding, and differences can barely resolve the faintest
    # curvature of Watson's function. So the verdict there depends on the machine.
    is_delicate = method == "trust-sr1" or name == "watson-9"
    assert result.success or (is_delicate and result.optimality < 1e-12)
    # Brown's function has x₁ = 10⁶, so nine good digits leave f at 10⁻⁶.
    slack = 1e-5 if name == "brown-badly-scaled" else 1e-11
    assert any(result.fun == pytest.approx(f, rel=1e-5, abs=slack) for f in classic.minima)


class TestUnits:
    @pytest.mark.parametrize("factor", [1e-100, 1e-12, 1, 1e12, 1e100])
    @pytest.mark.parametrize("constant", [0, -3, 1e6, 1e12, 1e18])
    def test_of_f(self, minimize, method, factor, constant):
        result = minimize(
            lambda x: factor * (rosen(x) + constant), [-1.2, 1], jac=lambda x: factor * rosen_der(x)
        )
        assert result.success
        assert_allclose(result.x, 1, atol=1e-5 if method == "cg" else 1e-6)

    @pytest.mark.parametrize("unit", [1e-9, 1e-4, 1e4, 1e9])
    def test_of_x(self, minimize, unit):
        result = minimize(
            lambda x: rosen(x / unit), [-1.2 * unit, unit], jac=lambda x: rosen_der(x / unit) / unit
        )
        assert result.success
        assert_allclose(result.x, unit, rtol=1e-6)

    @pytest.mark.parametrize("distance", [1e3, 1e6, 1e12, 1e20])
    def test_a_far_start(self, minimize, distance):
        result = minimize(bowl, distance * np.array([1, 0.5, -0.7]), jac=True)
        assert result.success
        assert_allclose(result.x, CENTRE, rtol=1e-6)

    @pytest.mark.parametrize("distance", [30, 1e3, 1e4, 1e5])
    @pytest.mark.parametrize("n", [2, 6])
    @pytest.mark.slow
    def test_a_far_start_above_a_valley(self, minimize, method, distance, n):
        problem = lo.problems.rosenbrock(n)
        x0 = distance * np.linspace(1, 2, n)
        options = {"maxiter": 100 if method in SLOW else 500}
        result = minimize(problem.fun_and_grad, x0, jac=True, hess=problem.hess, options=options)
        # The limit may fall between the arrival and its confirmation.
        is_late = result.outcome == "iteration_limit" and result.history.fun[-50] >= 1e-10
        assert result.success == (result.fun < 1e-10) or is_late
        assert result.outcome in ("converged", "iteration_limit") or method not in SURE

    def test_a_start_at_the_solution(self, minimize):
        result = minimize(bowl, CENTRE, jac=True)
        assert (result.outcome, result.nit) == ("converged", 0)

    @pytest.mark.parametrize("factor", [1e-12, 1, 1e12])
    def test_a_start_within_rounding_of_the_solution(self, minimize, factor):
        rng = np.random.default_rng(0)
        root, b = rng.normal(size=(40, 30)), factor * rng.normal(size=30)
        a = factor * root.T @ root
        x0 = np.linalg.solve(a, b)
        result = minimize(lambda x: (x @ a @ x / 2 - b @ x, a @ x - b), x0, jac=True, hess=a)
        assert result.success
        assert result.nit <= 2
        assert_allclose(result.x, x0, rtol=1e-10)

    @each_derivative
    def test_a_start_at_an_earlier_answer(self, minimize, given):
        first = minimize(rosen, np.abs(START), **given)
        assert minimize(rosen, first.x, **given).success

    @pytest.mark.parametrize("power", [2, 4])
    def test_a_solution_at_zero(self, minimize, power):
        w = np.array([1, 7, 50])
        result = minimize(
            lambda x: (w @ x**power, power * w * x ** (power - 1)), [1, 2, 3], jac=True
        )
        assert result.success
        assert_allclose(result.x, 0, atol=1e-5)


class TestTolerances:
    def test_gtol_is_the_largest_entry_of_the_gradient(self, minimize):
        result = minimize(rosen, START, jac=rosen_der, options={"gtol": 1e-2})
        assert result.success
        assert result.optimality <= 1e-2 < result.history.optimality[:-1].min()
        assert minimize(rosen, START, jac=rosen_der, tol=1e-2).nit == result.nit

    @pytest.mark.parametrize("gtol", [0, 1e-40])
    def test_a_gtol_beyond_reach_stalls(self, minimize, method, gtol):
        classic = CLASSICS["brown-dennis"]
        result = minimize(classic.fun_and_grad, classic.x0, jac=True, options={"gtol": gtol})
        assert result.outcome == "stalled"
        # A linear method is idle once 20 steps move x by 1e-13, which is at a gradient near 1e-8.
        assert result.optimality < (1e-7 if method in SLOW else 1e-8)
        assert result.nit < (1000 if method in SLOW else 200)

    @pytest.mark.parametrize("key", ["ftol", "xtol"])
    def test_a_small_change_converges_when_asked_to(self, minimize, key):
        result = minimize(rosen, START, jac=rosen_der, options={key: 1e-2})
        assert result.success
        assert key in result.message


class TestLimits:
    @pytest.mark.parametrize("maxiter", [0, 3])
    def test_iterations(self, minimize, maxiter):
        result = minimize(rosen, START, jac=rosen_der, options={"maxiter": maxiter})
        assert (result.outcome, result.nit, result.success) == ("iteration_limit", maxiter, False)

    @pytest.mark.parametrize("maxfun", range(1, 14))
    def test_evaluations(self, minimize, maxfun):
        fun = Recorded(rosen)
        result = minimize(fun, START, jac=rosen_der, hess=rosen_hess, options={"maxfun": maxfun})
        assert (result.outcome, result.nfev) == ("evaluation_limit", maxfun)
        assert result.fun == min(fun.values) == rosen(result.x)

    def test_time(self, minimize):
        def dawdling(x):
            if len(fun.points) == 6:
                time.sleep(0.3)
            return rosen(x)

        minimize(rosen, START, jac=rosen_der)  # Compile first.
        fun = Recorded(dawdling)
        result = minimize(fun, START, jac=rosen_der, options={"time_limit": 0.3})
        assert result.outcome == "time_limit"
        assert result.nfev <= 6
        assert result.fun == min(fun.values)

    @pytest.mark.parametrize("calls", [2, 9])
    def test_ctrl_c(self, minimize, calls):
        def impatient(x):
            if len(fun.points) == calls:
                raise KeyboardInterrupt
            return rosen(x)

        fun = Recorded(impatient)
        result = minimize(fun, START, jac=rosen_der)
        assert result.outcome == "interrupted"
        assert result.fun == min(fun.values) == rosen(result.x)


class TestTheUsersFunction:
    def test_may_spoil_its_argument_and_reuse_its_result(self, minimize):
        gradient, hessian = np.empty(4), np.empty((4, 4))

        def careless(x):
            f, gradient[:] = rosen(x), rosen_der(x)
            x[:] = np.nan
            return f, gradient

        def careless_hess(x):
            hessian[:], x[:] = rosen_hess(x), np.nan
            return hessian

        clean = minimize(rosen, START, jac=rosen_der, hess=rosen_hess)
        result = minimize(careless, START, jac=True, hess=careless_hess, callback=np.ndarray.sort)
        assert_array_equal(result.x, clean.x)

    @pytest.mark.parametrize("n", [4, 70_000])
    def test_may_keep_its_argument(self, minimize, method, n):
        if n > 4 and method not in ("lbfgs", "newton-cg", "trust-ncg", "steepest", "cg"):
            n = 40  # The others are dense, or make n evaluations a step.
        problem, kept = lo.problems.rosenbrock(n), []

        def hoarding(x):
            kept.append((x[1:], x[1:].copy()))
            return problem.fun_and_grad(x)

        minimize(hoarding, problem.x0, jac=True, options={"maxiter": 8})
        for view, copy in kept:
            assert_array_equal(view, copy)

    @pytest.mark.parametrize("failure", [np.nan, np.inf, -np.inf, lo.EvaluationFailed])
    @pytest.mark.parametrize("jac", [lambda x: 1e3 - 1 / x, None])
    def test_may_fail(self, minimize, failure, jac):
        def barrier(x):
            if (x > 0).all():
                return np.sum(1e3 * x - np.log(x))
            if failure is lo.EvaluationFailed:
                raise failure
            return failure

        result = minimize(barrier, [0.5, 0.02], jac=jac)
        assert result.success
        assert_allclose(result.x, 1e-3, rtol=1e-4)

    def test_may_have_a_hessian_that_fails_once(self, minimize):
        def hess(x):
            return rosen_hess(x) * (np.nan if (x == START).all() else 1)

        assert minimize(rosen, START, jac=rosen_der, hess=hess).success

    def test_that_fails_at_the_start(self, minimize):
        result = minimize(lambda x: np.nan, START, jac=rosen_der)
        assert result.outcome == "evaluation_failed"
        assert "x0" in result.message
        assert_array_equal(result.x, START)

    def test_that_fails_all_around_the_minimum(self, minimize):
        result = minimize(lambda x: bowl(x) if x[0] < 0 else np.nan, [-1, 0, 0], jac=True)
        assert result.outcome == "evaluation_failed"
        assert result.fun < bowl(np.array([-1, 0, 0]))[0]

    @pytest.mark.parametrize("error", [ZeroDivisionError, StopIteration])
    def test_keeps_its_own_exceptions(self, minimize, error):
        def broken(x):
            if (x != START).any():
                raise error("mine")
            return rosen(x)

        with pytest.raises(error, match="mine"):
            minimize(broken, START, jac=rosen_der)

    @pytest.mark.parametrize("n", [1, 2])
    def test_is_not_called_twice_at_one_point_even_at_the_rounding_floor(self, minimize, n):
        fun = Recorded(lambda x: (np.sum(np.exp(x) - 3.3 * x), np.exp(x) - 3.3))
        minimize(fun, np.zeros(n), jac=True, options={"gtol": 0})
        assert len(fun.points) == len(set(fun.points))


class TestNoFalseSuccess:
    @pytest.mark.parametrize(
        "spoil",
        [np.negative, lambda g: g + 3, lambda g: g[::-1], lambda g: g * [1, -1, 1, 1]],
        ids=["sign", "offset", "order", "one entry"],
    )
    def test_a_wrong_gradient_is_named(self, minimize, spoil):
        result = minimize(rosen, START, jac=lambda x: spoil(rosen_der(x)), hess=rosen_hess)
        assert result.outcome == "bad_derivative" or (result.success and result.fun < 1e-12)
        assert result.fun <= rosen(START)

    @pytest.mark.parametrize(
        "fun",
        [
            lambda x: (x.sum(), np.ones(2)),
            lambda x: (-x @ x, -2 * x),
            lambda x: (x[0] + x[1] ** 2, np.array([1, 2 * x[1]])),
            lambda x: (np.sum(x**3), 3 * x**2),
            lambda x: ((x[0] - x[1]) ** 2 + x.sum(), 1 + 2 * (x - x[::-1])),
        ],
        ids=["plane", "dome", "trough", "cubic", "slanted trough"],
    )
    def test_no_minimum(self, minimize, method, fun):
        outcome = minimize(fun, [-1.0, -0.3], jac=True, options={"maxiter": 600}).outcome
        assert outcome == "unbounded" or (method in SLOW and outcome == "iteration_limit")

    @pytest.mark.slow
    def test_a_narrow_curved_valley_is_not_blamed_on_the_gradient(self, minimize):
        beale = CLASSICS["beale"]
        result = minimize(beale.fun_and_grad, [-3e4, 1.00004], jac=True, options={"maxiter": 300})
        assert result.outcome != "bad_derivative"

    def test_a_kink_is_not_blamed_on_the_gradient(self, minimize):
        def creased(x):
            side = np.sign(x[0] - x[1]) or 1.0
            return 50 * abs(x[0] - x[1]) + x @ x, 50 * side * np.array([1, -1]) + 2 * x

        result = minimize(creased, [3.0, 1.1], jac=True, options={"maxiter": 200})
        assert result.outcome in ("stalled", "iteration_limit") or np.abs(result.x).max() < 1e-6

    def test_a_kink_is_not_taken_for_noise_in_the_differences(self):
        """The check is along one random direction, which may by chance run along the kink."""

        def creased(x):
            return 10 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2

        starts = np.random.default_rng(0).normal(1, 2, (8, 2))
        results = [lo.minimize(creased, x0, options={"maxfun": 4000}) for x0 in starts]
        assert sum(result.success and result.fun > 1e-6 for result in results) <= 1
        assert sum("has a kink" in result.message for result in results) >= 4

    def test_a_corner_that_is_rounded_off_is_no_kink(self):
        assert lo.minimize(lambda x: np.hypot(1e-4, x - 1).sum(), [3.0, -0.5]).success

    def test_differences_drowned_by_a_constant(self, minimize):
        assert minimize(lambda x: rosen(x) + 1e20, START).outcome == "stalled"

    def test_noise_is_not_blamed_on_the_gradient(self, minimize):
        def noisy(x):
            f, g = bowl(x)
            return f + 1e-6 * np.sin(1e12 * x.sum()), g

        result = minimize(noisy, np.zeros(3), jac=True)
        assert result.success
        assert_allclose(result.x, CENTRE, rtol=1e-6)


class TestInterface:
    @pytest.mark.parametrize(
        "x0",
        [
            [0, 0, 0],
            np.zeros(3, int),
            np.zeros(3, np.float32),
            np.zeros(6)[::2],
            np.broadcast_to(0.0, 3),
        ],
        ids=["list", "integers", "float32", "strided", "read-only"],
    )
    def test_any_real_start(self, minimize, x0):
        result = minimize(bowl, x0, jac=True)
        assert_allclose(result.x, CENTRE, rtol=1e-6)
        assert not np.any(x0)

    def test_args_and_a_scalar_start(self, minimize):
        result = minimize(
            lambda x, c: (x - c) ** 2, 0, 3, jac=lambda x, c: 2 * (x - c), hess=lambda x, c: 2
        )
        assert_allclose(result.x, [3])

    def test_both_callbacks(self, minimize):
        points, results = [], []
        first = minimize(rosen, START, jac=rosen_der, callback=points.append)

        def callback(intermediate_result):
            results.append(intermediate_result)
            if len(results) == 3:
                raise StopIteration

        second = minimize(rosen, START, jac=rosen_der, callback=callback)
        assert len(points) == first.nit
        assert (second.outcome, second.nit, second.status) == ("interrupted", 3, 99)
        assert_array_equal(results[2].x, points[2])
        assert results[2].fun == rosen(points[2])

    def test_prints_only_when_asked(self, minimize, capfd):
        minimize(rosen, START, jac=rosen_der)
        assert capfd.readouterr() == ("", "")
        result = minimize(rosen, START, jac=rosen_der, options={"disp": True})
        table, report = capfd.readouterr().out.split("\n\n")
        assert len(table.splitlines()) == result.nit + 2
        assert report.strip() == str(result).strip()

    def test_the_result_is_scipys_and_pickles(self, minimize):
        result = minimize(rosen, START, jac=rosen_der)
        assert isinstance(result, scipy.optimize.OptimizeResult)
        assert str(pickle.loads(pickle.dumps(result))) == str(result)

    @pytest.mark.parametrize("form", [np.asarray, sp.csc_array, sp.linalg.aslinearoperator])
    def test_a_metric_leaves_the_answer_alone(self, minimize, form):
        metric = form(np.array([[2.0, 1, 0], [1, 9, 2], [0, 2, 80]]))
        result = minimize(bowl, np.zeros(3), jac=True, metric=metric)
        assert result.success
        assert_allclose(result.x, CENTRE, rtol=1e-6)
