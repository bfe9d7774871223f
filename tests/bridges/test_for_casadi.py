"""Against the Ipopt that CasADi brings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import largeopt as lo

ca = pytest.importorskip("casadi")
from benchmarks import cops  # noqa: E402

QUIET = {"ipopt": {"print_level": 0, "sb": "yes"}, "print_time": False}


@pytest.mark.parametrize("kind", ["SX", "MX"])
@pytest.mark.parametrize("has_rows", [True, False])
def test_every_output_is_that_of_nlpsol(kind, has_rows):
    x, p = getattr(ca, kind).sym("x", 4), getattr(ca, kind).sym("p", 2)
    nlp = {"x": x, "p": p, "f": x[0] * x[3] * ca.sum1(x[:3]) + p[0] * x[2]}
    given = {"x0": [1, 5, 5, 1], "p": [1, 40], "lbx": 1, "ubx": 5}
    if has_rows:
        nlp["g"] = ca.vertcat(x[0] * x[1] * x[2] * x[3], ca.sumsqr(x) - p[1])
        given |= {"lbg": [25, 0], "ubg": [ca.inf, 0]}
    solver = lo.casadi_solver(nlp, QUIET)
    ours, theirs = solver(**given), ca.nlpsol("peer", "ipopt", nlp, QUIET)(**given)
    assert solver.stats()["return_status"] == "Solve_Succeeded"
    assert ours.keys() == theirs.keys()
    for key, value in theirs.items():
        assert_allclose(ours[key].full(), value.full(), atol=1e-5, err_msg=key)

    solver(**given | {"x0": ours["x"], "lam_x0": ours["lam_x"], "lam_g0": ours["lam_g"]})
    assert solver.stats()["iter_count"] <= 1


@pytest.mark.parametrize(
    ("problem", "published"),
    [
        (cops.chain, 5.06891),
        (cops.steering, 0.554577),
        (cops.rocket, -1.01283),
        (cops.robot_arm, 9.14138),
        (cops.catalyst, -0.0480556),
    ],
)
def test_the_values_of_cops(problem, published):
    nlp, given = problem(200)
    solver = lo.casadi_solver(nlp)
    assert float(solver(**given)["f"]) == pytest.approx(published, rel=1e-4)
    assert solver.stats()["success"]


@pytest.mark.parametrize(("size", "published"), [(800, -4.27427), (1200, -4.27380)])
def test_steps_that_jam_against_many_nearly_dependent_rows(size, published):
    nlp, given = cops.cam(size)
    solver = lo.casadi_solver(nlp)
    assert float(solver(**given)["f"]) == pytest.approx(published, abs=1e-5)
    assert solver.stats()["success"]


def test_failures_and_bad_input():
    x = ca.SX.sym("x")
    nlp = {"x": x, "f": x, "g": x**2}
    solver = lo.casadi_solver(nlp)
    solver(ubg=-1)
    assert solver.stats()["return_status"] == "Infeasible_Problem_Detected"
    with pytest.raises(RuntimeError, match="cannot be met"):
        lo.casadi_solver(nlp, {"error_on_fail": True})(ubg=-1)
    with pytest.raises(ValueError, match="lbg must have 1 entries"):
        solver(lbg=np.zeros(2))
    with pytest.raises(TypeError, match="got x"):
        solver(x=1)
    with pytest.warns(lo.OptimizeWarning, match="linear_solver"):
        lo.casadi_solver(nlp, {"ipopt.linear_solver": "ma27"})


def test_a_negative_scale_maximises():
    x, options = ca.SX.sym("x", 2), {"ipopt.obj_scaling_factor": -1}
    nlp = {"x": x, "f": ca.sum1(x) - ca.sumsqr(x) / 10, "g": ca.sumsqr(x)}
    assert float(lo.casadi_solver(nlp, options)(ubg=2)["f"]) == pytest.approx(1.8)


def test_the_duals_of_a_failure_can_start_the_next_solve():
    x = ca.SX.sym("x", 2)
    solver = lo.casadi_solver({"x": x, "f": ca.sum1(x - ca.log(x)), "g": x[0] * x[1]})
    failed = solver(x0=-1)
    assert not solver.stats()["success"]
    again = solver(x0=2, lam_x0=failed["lam_x"], lam_g0=failed["lam_g"])
    assert float(again["f"]) == pytest.approx(2)
