import pickle
from copy import deepcopy

import numpy as np
import pytest
import scipy.sparse as sp

import largeopt as lo
from benchmarks import verdicts, vertices
from largeopt.core.outcome import Halt, Outcome
from largeopt.lp.simplex import vertex
from largeopt.lp.simplex.method import Simplex
from tests.lp.generators import random_program, scipy_answer

VERTEX = {"vertex": True}


def assert_as_scipy(program, result):
    outcome, optimum = scipy_answer(program)
    assert result.outcome == outcome
    if outcome == "infeasible":
        assert verdicts.proves_infeasible(program, result.certificate)
    elif outcome == "unbounded":
        assert verdicts.proves_unbounded(program, result.x, result.certificate)
    else:
        assert result.fun == pytest.approx(optimum, rel=1e-9, abs=1e-9)
        assert verdicts.is_optimal_basis(program, result)


@pytest.mark.parametrize("presolved", [False, True])
@pytest.mark.parametrize("method", ["simplex", "interior-point"])
def test_random_lps_agree_with_scipy(method, presolved, monkeypatch):
    monkeypatch.setattr("largeopt.lp.search.FEWEST_TO_PRESOLVE", -1 if presolved else 1e9)
    for seed in range(200):
        result = lo.solve(program := random_program(seed), method, VERTEX)
        assert result.method == method, seed
        assert_as_scipy(program, result)


@pytest.mark.parametrize("method", ["simplex", "interior-point"])
@pytest.mark.parametrize(
    "program",
    [lo.problems.grid_transport(30), lo.problems.capacity_planning(80), vertices.nondegenerate(9)],
    ids=repr,
)
def test_models_that_need_many_fresh_factors(program, method):
    result = lo.solve(program, method, VERTEX)
    assert result.method == method
    assert_as_scipy(program, result)


def test_beale_s_example_does_not_cycle():
    rows = [[1 / 4, -60, -1 / 25, 9], [1 / 2, -90, -1 / 50, 3], [0, 0, 1, 0]]
    program = lo.Program([-3 / 4, 150, -1 / 50, 6], rows, row_upper=[0, 0, 1])
    assert lo.solve(program, "simplex").fun == pytest.approx(-1 / 20)


def test_the_klee_minty_cube_takes_few_pivots():
    n = 20
    i, j = np.indices((n, n))
    rows = np.tril(2.0 ** (i - j + 1), -1) + np.eye(n)
    program = lo.Program(
        2.0 ** np.arange(n)[::-1], rows, None, 5.0 ** np.arange(1, n + 1), sense="max"
    )
    result = lo.solve(program, "simplex")
    assert (result.method, result.fun) == ("simplex", pytest.approx(5.0**n))
    assert result.nit < 5 * n


def test_a_free_column_is_basic_unless_the_region_holds_a_line():
    result = lo.solve(lo.Program([0, 0], [[1, 0]], -2, 3, lower=None), "simplex")
    assert result.basis.columns.tolist() == ["basic", "zero"]
    assert result.x[0] in (-2, 3)


@pytest.mark.parametrize("program", [lo.Program([]), lo.Program([], np.zeros((2, 0)), -1, 1)])
@pytest.mark.parametrize("method", ["simplex", "interior-point"])
def test_a_model_with_no_columns(program, method):
    assert set(lo.solve(program, method, VERTEX).basis.rows) <= {"basic"}


def test_solve_gives_an_interior_answer_unless_asked():
    program = lo.Program([1, 1], [[1, 1]], 1, 1)
    assert lo.solve(program).x == pytest.approx([0.5, 0.5])
    assert sorted(lo.solve(program, options=VERTEX).x) == [0, 1]


def test_a_qp_has_no_vertex():
    program = lo.Program([-1], Q=[[1]])
    assert lo.solve(program, "simplex").x == pytest.approx([1])
    with pytest.raises(ValueError, match="only for LPs"):
        lo.solve(program, options=VERTEX)
    with pytest.warns(lo.OptimizeWarning, match="start is ignored"):
        lo.solve(program, start=lo.solve(program))


def test_the_limit_on_pivots():
    result = lo.solve(lo.problems.grid_transport(10), "simplex", {"maxiter": 7})
    assert (result.outcome, result.nit, result.basis) == ("iteration_limit", 7, None)


@pytest.mark.parametrize(
    ("error", "words"),
    [(Halt(Outcome.time_limit, ""), "ran out of time"), (MemoryError(), "ran out of memory")],
)
def test_a_crossover_that_is_cut_short_leaves_the_interior_answer(error, words, monkeypatch):
    def cut_short(*_):
        raise error

    monkeypatch.setattr(vertex, "cross_over", cut_short)
    result = lo.solve(lo.Program([1, 1], [[1, 1]], 1, 1), "interior-point", VERTEX)
    assert (result.success, result.basis, result.x) == (True, None, pytest.approx([0.5, 0.5]))
    assert f"Crossover {words}" in result.message


def test_the_interior_point_takes_over_from_a_simplex_that_fails(monkeypatch):
    monkeypatch.setattr(Simplex, "events", lambda _: iter(()))
    result = lo.solve(lo.Program([1, 1], [[1, 1]], 1, 1), "simplex")
    assert result.success
    assert "simplex method failed" in result.message
    assert "Crossover failed" in result.message


def grown(program, seed):
    """With other costs and bounds, and more rows and columns."""
    rng, (m, n), p = np.random.default_rng(seed), program.A.shape, program
    rows, columns = rng.integers(3, size=2)
    matrix = rng.integers(-2, 3, (m + rows, n + columns)) * 1.0
    matrix[:m, :n] = p.A.toarray()
    return lo.Program(
        np.append(p.c + rng.integers(-1, 2, n), rng.integers(-2, 3, columns)),
        matrix,
        np.append(p.row_lower - rng.choice([0, 1, np.inf], m, p=[0.7, 0.2, 0.1]), [-5] * rows),
        np.append(p.row_upper, [5] * rows),
        np.append(p.lower, [0] * columns),
        np.append(p.upper + rng.choice([0, 1, np.inf], n, p=[0.7, 0.2, 0.1]), [3] * columns),
        sense=p.sense,
    )


@pytest.mark.parametrize("vertex", [False, True])
def test_solving_again_after_any_change(vertex):
    for seed in range(200):
        first = lo.solve(program := random_program(seed), options={"vertex": vertex})
        assert_as_scipy(changed := grown(program, seed), lo.solve(changed, start=first))


@pytest.mark.parametrize("what", ["costs", "bounds"])
def test_a_small_change_takes_few_pivots(what):
    first = lo.solve(program := lo.problems.grid_transport(20), "simplex")
    assert lo.solve(program, start=pickle.loads(pickle.dumps(first))).nit == 0
    again = lo.solve(changed := vertices.changed(program, what), start=first.basis)
    assert again.nit < first.nit / 20
    assert_as_scipy(changed, again)


@pytest.mark.parametrize(("size", "density"), [(6, 1.0), (150, 0.04), (400, 0.02)])
def test_a_singular_start_is_repaired(size, density):
    half = sp.random_array((size, size // 2), density=density, rng=0)
    matrix = sp.hstack([half, -half])
    program = lo.Program(np.linspace(-1, 1, size), matrix, -1, 1, -2, 2)
    result = lo.solve(program, "simplex", start=lo.Basis(["basic"] * size, ["lower"] * size))
    assert result.method == "simplex"
    assert_as_scipy(program, result)


def test_solving_again_leaves_the_start_alone():
    first = lo.solve(program := vertices.nondegenerate(0), options=VERTEX)
    before = deepcopy(first)
    lo.solve(grown(program, 0), start=first)
    assert all(map(np.array_equal, (first.x, *first.basis), (before.x, *before.basis)))


@pytest.mark.parametrize(
    ("start", "error", "message"),
    [
        ([0.0, 1.0], TypeError, "start must be the result of an LP"),
        (lo.Basis(["basic", "lower", "lower"], ["lower"]), ValueError, "but not removed"),
        (lo.Basis(["basic", "basic"], ["lower"]), ValueError, "2 basic entries"),
        (lo.Basis(["basic", "low"], ["lower"]), ValueError, 'status in start is "low"'),
    ],
)
def test_a_bad_start_is_named(start, error, message):
    with pytest.raises(error, match=message):
        lo.solve(lo.Program([1, 1], [[1, 1]], 1, 1), start=start)


def test_the_simplex_method_goes_first_where_the_factors_would_be_costly():
    nodes, rng = 2000, np.random.default_rng(0)
    tails, heads = rng.integers(nodes, size=(2, 8 * nodes))
    arcs, lengths = np.arange(tails.size), rng.uniform(1, 9, tails.size)
    entries = np.repeat([1.0, -1.0], arcs.size), (np.append(tails, heads), np.tile(arcs, 2))
    supply = np.eye(1, nodes)[0] - np.eye(1, nodes, 1)[0]
    program = lo.Program(lengths, sp.csr_array(entries), supply, supply)
    result = lo.solve(program, options=VERTEX)
    assert result.method == "simplex"
    assert_as_scipy(program, result)


def test_a_start_that_is_no_help_is_given_up():
    first = lo.solve(lo.problems.grid_transport(70), options=VERTEX)
    result = lo.solve(other := lo.problems.grid_transport(70, seed=1), start=first)
    assert result.method == "interior-point"
    assert verdicts.is_optimal_basis(other, result)
