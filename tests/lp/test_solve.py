import multiprocessing
import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import largeopt as lo
from benchmarks import verdicts
from largeopt.core.limits import Limits
from largeopt.lp.interior import path
from largeopt.lp.model import as_minimisation
from largeopt.lp.presolve import presolve
from largeopt.problems.grids import laplacian
from tests.lp.generators import random_program, scipy_answer

SEEDS = range(150)


@pytest.fixture(params=["presolved", "as it is"])
def solve(request, monkeypatch):
    if request.param == "presolved":
        monkeypatch.setattr("largeopt.lp.search.FEWEST_TO_PRESOLVE", -1)
    return lo.solve


def assert_proved(program, result):
    if result.outcome == "infeasible":
        assert verdicts.proves_infeasible(program, result.certificate)
    elif result.outcome == "unbounded":
        assert verdicts.proves_unbounded(program, result.x, result.certificate)
    else:
        assert result.success
        assert result.certificate is None
        assert verdicts.kkt_error(program, result) < 1e-6


def test_random_lps_agree_with_scipy(solve):
    outcomes = set()
    for seed in SEEDS:
        program = random_program(seed)
        result, (outcome, optimum) = solve(program), scipy_answer(program)
        assert result.outcome == outcome, seed
        assert optimum is None or result.fun == pytest.approx(optimum, rel=1e-6, abs=1e-6), seed
        assert_proved(program, result)
        outcomes.add(outcome)
    assert len(outcomes) == 3


def test_random_qps_end_with_a_proof(solve):
    for seed in SEEDS:
        program = random_program(seed, quadratic=True)
        assert_proved(program, solve(program))


@pytest.mark.parametrize("quadratic", [False, True])
def test_postsolve_restores_the_duals_at_the_first_attempt(quadratic):
    """`solve` would hide a fault here, by trying again without presolve."""
    removed = 0
    for seed in range(300):
        program = random_program(seed, quadratic)
        if program.sense == "max" or not lo.solve(program).success:
            continue
        model = as_minimisation(program)
        removed += sum(model.A.shape) - presolve(model).size
        with np.errstate(all="ignore"):
            iterates = path.follow_path(model, path.Attempt(), Limits())
            x, y, z = next(i for i in iterates if i.progress.error < 1e-9).solution()
        assert verdicts.kkt_error(program, lo.Result(x=x, row_dual=y, column_dual=z)) < 1e-6, seed
    assert removed > 300


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_the_units_of_the_cost_do_not_matter(factor):
    program = lo.Program([-factor, -2 * factor], [[1, 1], [1, 3]], row_upper=[4, 6])
    assert lo.solve(program).x == pytest.approx([3, 1], abs=1e-6)


def test_duals_are_rates_of_change_when_maximising():
    program = lo.Program(
        [1, 2, -1], [[1, 1, 0], [1, 3, 0]], row_upper=[4, 6], sense="max", offset=7
    )
    result = lo.solve(program)
    assert result.fun == pytest.approx(12)
    assert result.row_dual == pytest.approx([0.5, 0.5])
    assert result.column_dual == pytest.approx([0, 0, -1], abs=1e-7)


def test_a_projection_onto_the_simplex():
    target = np.array([0.9, 0.5, -1.0])
    result = lo.solve(lo.Program(-target, np.ones((1, 3)), 1, 1, Q=np.eye(3)))
    assert result.x == pytest.approx([0.7, 0.3, 0], abs=1e-7)


def test_a_convex_fit_whose_duals_are_huge():
    n = 4000
    t = np.linspace(0, 1, n)
    bends = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    program = lo.Program(-np.sqrt(t), bends, 0, lower=None, Q=sp.eye_array(n))
    line = np.polyval(np.polyfit(t, np.sqrt(t), 1), t)  # the nearest convex curve to a concave one
    assert lo.solve(program).x == pytest.approx(line, abs=1e-4)


@pytest.mark.parametrize(
    "program", [lo.problems.grid_transport(25), lo.problems.capacity_planning(100)], ids=repr
)
def test_the_generated_models(program):
    result = lo.solve(program)
    assert_proved(program, result)
    assert result.fun == pytest.approx(scipy_answer(program)[1], rel=1e-7)
    assert ("augmented" in result.factorization) == (program.name == "planning")


@pytest.mark.parametrize(
    ("quadratic", "sense"),
    [([[1, 2], [2, 1]], "min"), ([[0, 1], [1, 0]], "min"), (np.eye(2), "max")],
)
def test_a_q_that_is_not_convex_is_reported(quadratic, sense):
    with pytest.raises(ValueError, match="not convex"):
        lo.solve(lo.Program([0, 0], lower=-1, upper=1, Q=quadratic, sense=sense))


def test_crossed_bounds_are_named():
    result = lo.solve(lo.Program([1, 1], lower=[0, 3], upper=2, column_names=["a", "b"]))
    assert result.outcome == "infeasible"
    assert "column 1 (b)" in result.message


def test_a_model_with_no_columns():
    assert lo.solve(lo.Program([], offset=3)).fun == 3
    assert lo.solve(lo.Program([], np.zeros((1, 0)), 1, 2)).outcome == "infeasible"


@pytest.mark.parametrize(
    ("options", "outcome"), [({"maxiter": 2}, "iteration_limit"), ({"time_limit": 0}, "time_limit")]
)
def test_limits(options, outcome):
    result = lo.solve(lo.problems.grid_transport(10), options=options)
    assert (result.outcome, result.status, result.success) == (outcome, 1, False)
    assert np.isfinite(result.x).all()


def test_a_tolerance_that_cannot_be_met_is_no_success():
    result = lo.solve(lo.problems.capacity_planning(20), options={"tol": 1e-16})
    assert result.success == (result.optimality <= 1e-16)
    assert result.optimality < 1e-9


def test_ctrl_c_returns_the_best_point(monkeypatch):
    step, steps = path.InteriorPoint.step, iter(range(4))

    def interrupted(self):
        if next(steps, None) is None:
            raise KeyboardInterrupt
        step(self)

    monkeypatch.setattr(path.InteriorPoint, "step", interrupted)
    result = lo.solve(lo.problems.grid_transport(10))
    assert (result.outcome, result.nit) == ("interrupted", 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"c": [1, np.nan]}, r"c\[1\] is nan"),
        ({"c": [1, 1], "A": [[1, np.inf]]}, r"A\[0, 1\] is inf"),
        ({"c": [1, 1], "A": [[1, 1, 1]]}, "A must have 2 columns"),
        ({"c": [1, 1], "A": [[1, 1]], "row_upper": [1, 2]}, r"row_upper must have shape \(1,\)"),
        ({"c": [1, 1], "upper": [1, np.nan]}, r"upper\[1\] is nan"),
        ({"c": [1, 1], "Q": [[1, 1], [0, 1]]}, "Q must be symmetric"),
        ({"c": [1, 1], "sense": "most"}, "sense must be"),
        ({"c": [1, 1], "column_names": ["a"]}, "column_names must have 2"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        lo.Program(**arguments)


def test_the_program_is_left_alone_and_the_result_pickles():
    program = lo.problems.grid_transport(30)
    before = pickle.dumps((program.c, program.A.data, program.A.indices, program.upper))
    result = pickle.loads(pickle.dumps(lo.solve(program)))
    assert pickle.dumps((program.c, program.A.data, program.A.indices, program.upper)) == before
    assert result.history.nit[-1] == result.nit


def heavy_optimum():
    matrix = sp.random_array((500, 1200), density=0.02, rng=0)
    sides = matrix @ np.ones(1200)
    return lo.solve(lo.Program(np.linspace(1, 2, 1200), matrix, sides, sides)).fun


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_a_solve_in_a_forked_child():
    expected, context = heavy_optimum(), multiprocessing.get_context("fork")
    answers = context.Queue()
    child = context.Process(target=lambda: answers.put(heavy_optimum()), daemon=True)
    child.start()
    assert answers.get(timeout=120) == pytest.approx(expected)


@pytest.mark.parametrize(("steps", "rate"), [(180, 1.1), (360, 1.05), (10, 10.0), (26, 2.0)])
@pytest.mark.parametrize("kind", ["at most", "exactly", "at least"])
def test_compound_growth_is_neither_infeasible_nor_unbounded(steps, rate, kind):
    chain = sp.eye_array(steps) - rate * sp.eye_array(steps, k=-1)
    first, last = np.eye(steps)[[0, -1]]
    sides = None if kind == "at most" else first, None if kind == "at least" else first
    result = lo.solve(lo.Program(last, chain, *sides, sense="max" if kind == "at most" else "min"))
    assert result.success
    assert result.fun == pytest.approx(rate ** (steps - 1), rel=1e-5)


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize(("n", "lower"), [(100, 0), (1000, 0), (1000, None)])
def test_a_loaded_beam(sense, n, lower):
    """The mean of u with u⁗ = 1 and hinged ends is 1/120."""
    line, load = laplacian(n, 1), (n + 1.0) ** -4
    sides = (load, None) if sense == "min" else (None, load)
    result = lo.solve(lo.Program(np.full(n, 1 / (n + 1)), line @ line, *sides, lower, sense=sense))
    assert result.success
    assert result.fun == pytest.approx(1 / 120, rel=1e-3)


@pytest.mark.parametrize("size", [1e8, 1e10, 1e12])
@pytest.mark.parametrize("seed", range(8))
def test_huge_bounds_that_hold(seed, size):
    rng = np.random.default_rng(seed)
    a, b, c = rng.integers(-3, 4, (8, 20)), rng.integers(0, 9, 8), rng.integers(-5, 3, 20)
    result, peer = (
        solver(c, a, b, bounds=(0, size)) for solver in (lo.linprog, scipy.optimize.linprog)
    )
    assert result.success
    assert result.fun == pytest.approx(peer.fun, rel=1e-6)


@pytest.mark.parametrize("constant", [1e8, -1e12])
def test_a_constant_costs_no_digits_of_x(constant):
    a, b = [[1, 1, 0], [1, 3, 0]], [4, 6]
    for c, offset in ([-1, -2, 0], constant), ([-1, -2, constant], 0):
        result = lo.solve(lo.Program(c, a, None, b, [0, 0, 1], [9, 9, 1], offset=offset))
        assert result.x == pytest.approx([3, 1, 1], abs=1e-6)


def test_a_q_that_is_barely_convex_is_mentioned():
    result = lo.solve(lo.Program([0, 0], lower=-1, upper=1, Q=[[1, 1.000003], [1.000003, 1]]))
    assert "six digits" in result.message


@pytest.mark.parametrize("huge", [1e5, 1e7, -1e7, 1e12])
@pytest.mark.parametrize("seed", range(5))
def test_a_huge_cost_costs_the_others_no_digits(seed, huge):
    rng = np.random.default_rng(seed)
    a, c = rng.random((20, 40)), rng.normal(size=40)
    b, c[0] = a @ np.ones(40), np.copysign(1e3, huge)
    expected, c[0] = scipy.optimize.linprog(c, a, b, bounds=(0.5, 2)).x, huge
    program = lo.Program(c, a, None, b, 0.5, 2)
    assert lo.solve(program).x == pytest.approx(expected, abs=1e-3)
    assert lo.solve(program, options={"vertex": True}).x == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("vertex", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_units_of_rows_and_columns_do_not_matter(seed, vertex):
    program = lo.problems.capacity_planning(30, 5, seed)
    scaled, columns = verdicts.in_other_units(program, 6, seed)
    result = lo.solve(scaled, options={"vertex": vertex})
    assert result.success
    assert verdicts.is_solved(program, result.x * columns, scipy_answer(program)[1])
