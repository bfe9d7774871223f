"""The matrix-free method, against SciPy, the interior point and theory."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import largeopt as lo
from benchmarks import verdicts
from benchmarks.matrix_free import density_transport
from tests.launch import on_ranks
from tests.lp.generators import random_program, scipy_answer

HERE = Path(__file__).parent


def hidden(matrix):
    return LinearOperator(matrix.shape, lambda x: matrix @ x, lambda y: matrix.T @ y, dtype=float)


def changed(program, **parts):
    return lo.Program(**vars(program) | parts)


def as_operators(p):
    return changed(p, A=hidden(p.A), Q=None if p.Q is None else hidden(p.Q))


def assert_holds(program, result, outcome, optimum):
    assert result.method == "pdhg"
    assert result.outcome == outcome
    if outcome == "converged":
        assert result.fun == pytest.approx(optimum, rel=1e-4, abs=1e-4)
        assert verdicts.kkt_error(program, result) < 1e-4
    elif outcome == "infeasible":
        assert verdicts.proves_infeasible(program, result.certificate)
    else:
        assert verdicts.proves_unbounded(program, result.x, result.certificate)


@pytest.mark.parametrize("form", [changed, as_operators])
@pytest.mark.parametrize("seed", range(60))
def test_random_lps_end_as_in_scipy(seed, form):
    program = random_program(seed)
    assert_holds(
        program, lo.solve(form(program), "pdhg", {"maxiter": 10**5}), *scipy_answer(program)
    )


@pytest.mark.parametrize("form", [changed, as_operators])
@pytest.mark.parametrize("seed", range(40))
@pytest.mark.slow
def test_random_qps_end_as_by_the_interior_point(seed, form):
    program = random_program(seed, quadratic=True)
    known = lo.solve(program)
    assert_holds(
        program, lo.solve(form(program), "pdhg", {"maxiter": 10**5}), known.outcome, known.fun
    )


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
def test_tol_sets_the_accuracy(tol):
    program = lo.problems.grid_transport(30)
    result = lo.solve(program, "pdhg", {"tol": tol})
    assert result.optimality <= tol
    assert result.fun == pytest.approx(scipy_answer(program)[1], rel=5 * tol)


@pytest.mark.parametrize("form", [changed, as_operators])
@pytest.mark.parametrize(("size", "price"), [(1e-9, 1), (1, 1e-9), (1e-7, 1e-7), (1e4, 1e4)])
def test_small_numbers_are_not_taken_for_zero(form, size, price):
    p = lo.problems.grid_transport(8)
    sides = {key: size * getattr(p, key) for key in ("row_lower", "row_upper", "upper")}
    result = lo.solve(form(changed(p, c=price * p.c, **sides)), "pdhg", {"tol": 1e-5})
    assert result.fun / size / price == pytest.approx(scipy_answer(p)[1], rel=1e-4)


def test_threads_take_the_same_steps_as_one(monkeypatch):
    program = lo.problems.capacity_planning(200)
    program.Q = sp.eye_array(program.c.size)
    alone = lo.solve(program, "pdhg")
    monkeypatch.setattr("largeopt.lp.pdhg.products.FEWEST_THREADED_NONZEROS", 5000)
    assert lo.solve(program, "pdhg").x == pytest.approx(alone.x, abs=1e-9)


def test_steps_that_are_too_long_are_shortened(monkeypatch):
    monkeypatch.setattr("largeopt.lp.pdhg.metric.MARGIN", 0.8)
    program = lo.problems.grid_transport(12)
    assert_holds(program, lo.solve(program, "pdhg"), *scipy_answer(program))


def test_a_flow_between_densities():
    program = density_transport(10)
    entries = sp.csr_array((program.A.T @ np.eye(10**3)).T)
    optimum = lo.solve(changed(program, A=entries), options={"vertex": True}).fun
    assert lo.solve(program, options={"tol": 1e-5}).fun == pytest.approx(optimum, rel=1e-4)


def test_polish_saves_iterations(monkeypatch):
    programs = [lo.problems.capacity_planning(100, seed=seed) for seed in range(6)]
    polished = [lo.solve(program, "pdhg", {"tol": 1e-4}).nit for program in programs]
    monkeypatch.setattr("largeopt.lp.pdhg.polish.FIRST", np.inf)
    assert sum(polished) < sum(lo.solve(p, "pdhg", {"tol": 1e-4}).nit for p in programs)


def test_presolve_does_not_hide_a_certificate():
    program = lo.problems.grid_transport(30)
    program.upper[:] = 0.05
    assert_holds(program, lo.solve(program, "pdhg"), "infeasible", None)


def test_an_operator_chooses_it_and_the_message_says_so():
    program = lo.problems.grid_transport(5)
    for options in {}, {"maxiter": 3}:
        result = lo.solve(as_operators(program), options=options)
        assert "PDHG was chosen, since A is an operator" in result.message
    assert lo.solve(changed(program, A=aslinearoperator(program.A))).method == "interior-point"


def test_an_operator_that_merely_holds_a_matrix_is_not_taken_for_it():
    doubled = hidden(2 * np.eye(1))
    doubled.A = np.eye(1)
    assert lo.solve(lo.Program([1], doubled, 1)).x == pytest.approx(0.5, rel=1e-5)


def test_it_takes_over_when_the_factor_would_not_fit(monkeypatch):
    program = lo.problems.grid_transport(40)
    optimum = lo.solve(program).fun
    monkeypatch.setattr("largeopt.linalg.memory.fits_in_memory", lambda size: False)
    result = lo.solve(program)
    assert_holds(program, result, "converged", optimum)
    assert "since a factor would not fit" in result.message
    with pytest.raises(MemoryError):
        lo.solve(program, "interior-point")


@pytest.mark.parametrize("hides", [(True, True), (True, False), (False, True)])
def test_linprog_takes_operators(hides):
    rng = np.random.default_rng(0)
    c, below, equal, x = rng.random(9), rng.normal(size=(6, 9)), rng.random((2, 9)), rng.random(9)
    known = linprog(c, below, below @ x, equal, equal @ x)
    ub, eq = (hidden(a) if hide else a for a, hide in zip((below, equal), hides, strict=True))
    seen = []
    result = lo.linprog(c, ub, below @ x, eq, equal @ x, callback=seen.append)
    assert "not a vertex" in result.message
    assert seen[-1].nit == result.nit
    for key in "x", "slack":
        assert result[key] == pytest.approx(known[key], abs=1e-4)
    assert result.ineqlin.marginals == pytest.approx(known.ineqlin.marginals, abs=1e-4)


def test_it_can_end_at_a_vertex():
    program = lo.problems.grid_transport(12)
    assert verdicts.is_optimal_basis(program, lo.solve(program, "pdhg", {"vertex": True}))


def test_bad_operators_are_named():
    a = np.array([[1.0, 2.0], [0.0, 1.0]])
    for error, cause, parts in (
        (ValueError, "transpose", {"A": LinearOperator((2, 2), a.dot, a.dot)}),
        (TypeError, "rmatvec", {"A": LinearOperator((2, 2), a.dot)}),
        (ValueError, "not finite", {"A": hidden(a * np.nan)}),
        (ValueError, "2 columns", {"A": hidden(np.eye(3))}),
        (ValueError, "symmetric", {"Q": hidden(a)}),
        (ValueError, "shape", {"Q": hidden(a[:1])}),
        (ValueError, "not convex", {"Q": hidden(np.diag([1e7, -1.0]))}),
        (
            ValueError,
            "transpose",
            {"A": LinearOperator((2, 2), np.diag([1e7, 1]).dot, np.diag([1e7, 2]).dot)},
        ),
    ):
        with pytest.raises(error, match=cause):
            lo.solve(lo.Program([1, 1], **parts))


def test_what_needs_entries_refuses_an_operator(tmp_path):
    program = as_operators(lo.problems.grid_transport(3))
    assert "an operator" in repr(program)
    for call in (
        lambda: lo.solve(program, "simplex"),
        lambda: lo.conflict(program),
        lambda: lo.write_mps(program, tmp_path / "a.mps"),
        lambda: lo.write_lp(program, tmp_path / "a.lp"),
    ):
        with pytest.raises(TypeError, match="is an operator"):
            call()


def test_an_operator_may_spoil_its_argument_and_reuse_its_result():
    program = lo.problems.grid_transport(6)

    def careless(matrix):
        out = np.empty(matrix.shape[0])

        def product(v):
            out[:], v[:] = matrix @ v, np.nan
            return out

        return product

    a = LinearOperator(program.A.shape, careless(program.A), careless(program.A.T), dtype=float)
    q = LinearOperator((program.c.size,) * 2, careless(sp.eye_array(program.c.size)), dtype=float)
    known = lo.solve(changed(program, Q=sp.eye_array(program.c.size)))
    assert lo.solve(changed(program, A=a, Q=q)).x == pytest.approx(known.x, abs=1e-4)


def test_limits_and_start(capsys):
    program = lo.problems.capacity_planning(30)
    first = lo.solve(program, "pdhg", {"maxiter": 500, "disp": True}, progress=True)
    assert (first.outcome, first.nit) == ("iteration_limit", 500)
    assert "by PDHG" in capsys.readouterr().out
    assert lo.solve(program, "pdhg", {"time_limit": 0}).outcome == "time_limit"
    finished = lo.solve(program, "pdhg", start=first)
    assert finished.fun == pytest.approx(lo.solve(program).fun, rel=1e-5)
    assert lo.solve(program, "pdhg", {"tol": 1e-4}, start=finished).nit == 0


def test_an_unreachable_tol_stalls():
    result = lo.solve(lo.problems.grid_transport(10), "pdhg", {"tol": 1e-16})
    assert result.outcome == "stalled"
    assert result.optimality < 1e-11


def test_ctrl_c_gives_the_best_point(tmp_path):
    program, calls = lo.problems.grid_transport(10), iter(range(400))

    def product(x):
        if next(calls, None) is None and not hasattr(product, "was_pressed"):
            product.was_pressed = True
            raise KeyboardInterrupt
        return program.A @ x

    fragile = changed(program, A=LinearOperator(program.A.shape, product, program.A.T.dot))
    result = lo.solve(fragile, checkpoint=tmp_path / "run")
    assert result.outcome == "interrupted"
    assert result.optimality < 0.1
    resumed, whole = lo.solve(fragile, checkpoint=tmp_path / "run"), lo.solve(fragile)
    assert resumed.history.nit[0] == result.nit > 0
    assert np.array_equal(resumed.x, whole.x)


@pytest.mark.parametrize("presolve", [False, True])
@pytest.mark.parametrize("is_quadratic", [False, True])
def test_a_checkpointed_run_repeats_the_whole_one(tmp_path, presolve, is_quadratic):
    program, options = lo.problems.capacity_planning(50), {"presolve": presolve}
    program.Q = sp.eye_array(program.c.size) if is_quadratic else None
    whole, saved = lo.solve(program, "pdhg", options), lo.Checkpoint(tmp_path / "run", every=100)
    for maxiter in 37, 150, None:
        result = lo.solve(program, "pdhg", options | {"maxiter": maxiter}, checkpoint=saved)
    assert (result.nit, result.history.nit[0]) == (whole.nit, 150)
    assert np.array_equal(result.x, whole.x)
    program.Q = None if is_quadratic else sp.eye_array(program.c.size)
    with pytest.raises(lo.CheckpointError, match="other costs"):
        lo.solve(program, checkpoint=saved)


@pytest.mark.parametrize("presolve", [True, False])
def test_a_stored_checkpoint_carries_on(tmp_path, presolve):
    program = lo.problems.capacity_planning(100)
    path = shutil.copy(HERE / "saved" / "pdhg.ckpt", tmp_path)
    result = lo.solve(program, options={"presolve": presolve}, checkpoint=path)
    assert result.history.nit[0] == 200
    assert result.fun == pytest.approx(lo.solve(program).fun, rel=1e-5)


@pytest.mark.slow
def test_ranks_agree_with_one_process(tmp_path):
    run = on_ranks(3, HERE / "on_ranks.py", tmp_path)
    assert (run.returncode, run.stdout.count("done")) == (0, 3), run.stderr
