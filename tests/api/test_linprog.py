import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse as sp

import largeopt as lo
from benchmarks import vertices

SMALL = {"c": [-1, -2], "A_ub": [[1, 1], [1, 3]], "b_ub": [4, 6]}


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("form", [np.array, sp.csc_matrix, sp.coo_array])
def test_every_field_agrees_with_scipy(seed, form):
    rng = np.random.default_rng(seed)
    below, equal, x = rng.normal(size=(6, 8)), rng.normal(size=(2, 8)), rng.random(8)
    bounds = [(0, 2)] * 5 + [(-1, 1.5), (None, 3), (0, None)]
    below = np.vstack([below, -np.eye(8)[6], np.eye(8)[7]])
    arguments = rng.normal(size=8), form(below), below @ x + 1, form(equal), equal @ x, bounds
    ours, theirs = lo.linprog(*arguments), so.linprog(*arguments)
    assert set(theirs) - set(ours) <= {"mip_node_count", "mip_dual_bound", "mip_gap"}
    for key in ("x", "fun", "slack", "con", "status", "success"):
        assert ours[key] == pytest.approx(theirs[key], abs=1e-5)
    for key in ("ineqlin", "eqlin", "lower", "upper"):
        assert ours[key].marginals == pytest.approx(theirs[key].marginals, abs=1e-5)
        assert ours[key].residual == pytest.approx(theirs[key].residual, abs=1e-5)


@pytest.mark.parametrize(
    "bounds",
    [
        None,
        (),
        (0, 2),
        [(0, 2)],
        [[0], [2]],
        (None, 2),
        [(0, None), (None, 0.5)],
        np.eye(2).cumsum(1),
    ],
    ids=str,
)
def test_the_forms_of_bounds(bounds):
    assert lo.linprog(**SMALL, bounds=bounds).x == pytest.approx(
        so.linprog(**SMALL, bounds=bounds).x, abs=1e-6
    )


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        ({"c": [1], "A_ub": [[1]], "b_ub": [-1]}, 2),
        ({"c": [1], "bounds": (2, 1)}, 2),
        ({"c": [-1, 0], "A_eq": [[1, -1]], "b_eq": [0]}, 3),
        (SMALL | {"options": {"maxiter": 1}}, 1),
    ],
)
def test_status_codes(arguments, status):
    assert lo.linprog(**arguments).status == status


@pytest.mark.parametrize("method", ["highs", "HiGHS-ds", "highs-ipm", "revised simplex", None])
def test_scipys_methods_run_ours(method):
    result = lo.linprog(**SMALL, method=method)
    assert result.x.tolist() == [3, 1]
    assert result.method == ("interior-point" if method == "highs-ipm" else "simplex")


def test_integrality_is_refused_unless_relaxed():
    assert lo.linprog(**SMALL, integrality=0).success
    with pytest.raises(ValueError, match=r"integrality makes x\[1\] integer"):
        lo.linprog(**SMALL, integrality=[0, 1])
    relaxed = lo.linprog([1, 1], bounds=(2, 3), integrality=[1, 2], relax=True)
    assert relaxed.x == pytest.approx([2, 0], abs=1e-7)


def test_the_callback_sees_each_iterate_and_may_stop():
    seen = []

    def callback(result):
        seen.append(result.slack + np.dot(SMALL["A_ub"], result.x))
        if result.nit == 2:
            raise StopIteration

    assert lo.linprog(**SMALL, callback=callback).outcome == "interrupted"
    assert np.allclose(seen, [[4, 6]] * 3)


def test_an_unknown_option_warns():
    with pytest.warns(lo.OptimizeWarning, match='Did you mean "time_limit"'):
        lo.linprog(**SMALL, options={"timelimit": 1})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b_ub": None}, "b_ub must have one entry for each of the 2 rows"),
        ({"b_ub": [1, np.nan]}, r"b_ub\[1\] is nan"),
        ({"A_eq": [[1, 2, 3]], "b_eq": [1]}, "A_eq must have 2 columns"),
        ({"bounds": [(0, 1)] * 3}, "bounds must be one pair or 2 pairs"),
        ({"method": "higs"}, 'Did you mean "highs"'),
        ({"c": []}, "c must have at least one entry"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        lo.linprog(**SMALL | change)


def test_no_rows_and_no_presolve():
    assert lo.linprog([1, -1], bounds=(0, 1), options={"presolve": False}).fun == pytest.approx(-1)


TIES = {"c": [1, 1], "A_eq": [[1, 1]], "b_eq": [1]}


@pytest.mark.parametrize("how", [{"method": "interior-point"}, {"options": {"vertex": False}}])
def test_an_interior_answer_on_request(how):
    result = lo.linprog(**TIES, **how)
    assert (result.basis, result.x) == (None, pytest.approx([0.5, 0.5]))
    assert sorted(lo.linprog(**TIES).x) == [0, 1]


@pytest.mark.parametrize("size", [5, 110])
def test_an_assignment_with_ties_is_whole(size):
    arguments = vertices.assignment(size)
    result, costs = lo.linprog(**arguments), arguments["c"].reshape(size, size)
    assert set(result.x) == {0, 1}
    assert result.fun == costs[so.linear_sum_assignment(costs)].sum()


def test_a_median_regression_passes_through_points():
    result = lo.linprog(**vertices.median_regression(1500, terms=4))
    assert result.method == "interior-point"
    assert np.count_nonzero(result.x[4:].reshape(2, -1).sum(axis=0) == 0) == 4


def test_what_is_zero_at_a_vertex_is_exactly_zero():
    rng = np.random.default_rng(0)
    result = lo.linprog(rng.random(30), -rng.random((12, 30)), -rng.random(12))
    assert not (result.slack * result.ineqlin.marginals).any()
    assert not (result.x * result.lower.marginals).any()


def test_a_limit_that_suits_the_interior_point_is_enough():
    arguments = vertices.for_linprog(lo.problems.grid_transport(12))
    assert lo.linprog(**arguments).nit > 50
    assert lo.linprog(**arguments, options={"maxiter": 50}).basis is not None


def test_the_callback_sees_each_pivot():
    seen = []
    result = lo.linprog(**SMALL, method="simplex", callback=lambda now: seen.append(now.nit))
    assert sorted(set(seen)) == list(range(result.nit + 1))


def test_a_cut_is_added_to_the_inequalities():
    model = {"c": [-1, -2, 0], "A_eq": [[1, 0, -1]], "b_eq": [0]}
    first = lo.linprog(**SMALL | model | {"A_ub": [[1, 1, 0], [1, 3, 0]]})
    rows = {"A_ub": [[1, 1, 0], [1, 3, 0], [0, 0, 1]], "b_ub": [4, 6, 1.5]}
    again = lo.linprog(**model, **rows, start=first)
    assert (again.nit, again.x) == (1, pytest.approx([1.5, 1.5, 1.5]))
