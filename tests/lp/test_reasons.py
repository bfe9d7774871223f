from copy import deepcopy

import numpy as np
import pytest

import largeopt as lo
from benchmarks import data, verdicts, vertices
from tests.lp.generators import random_program, scipy_answer

VERTEX = {"vertex": True}
INF = np.inf


def test_the_ranges_of_wyndor_glass():
    """Hillier and Lieberman, Introduction to Operations Research, section 4.7."""
    program = lo.Program([3, 5], [[1, 0], [0, 2], [3, 2]], None, [4, 12, 18], sense="max")
    ranges = lo.ranging(program, lo.solve(program, options=VERTEX))
    assert ranges.c == pytest.approx(np.array([[0, 7.5], [2, INF]]))
    assert ranges.row_upper == pytest.approx(np.array([[2, INF], [6, 18], [12, 24]]))
    assert ranges.lower.tolist() == [[-INF, 2], [-INF, 6]]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("field", ["c", "row_lower", "row_upper", "lower", "upper"])
def test_the_basis_holds_inside_each_range_and_not_outside(field, seed):
    result = lo.solve(program := vertices.nondegenerate(seed), options=VERTEX)

    def holds(k, value):
        moved = deepcopy(program)
        if field.startswith("row") and program.row_lower[k] == program.row_upper[k]:
            moved.row_lower[k] = moved.row_upper[k] = value
        getattr(moved, field)[k] = value
        again = lo.solve(moved, start=result)
        is_ranged = np.append(program.lower < program.upper, program.row_lower < program.row_upper)
        return (
            again.success
            and (np.concatenate(again.basis) == np.concatenate(result.basis))[is_ranged].all()
        )

    for k, ends in enumerate(getattr(lo.ranging(program, result), field)):
        for end, outward in zip(ends, (-1e-5, 1e-5), strict=True):
            if np.isfinite(end):
                assert (holds(k, end - outward), holds(k, end + outward)) == (True, False)


def test_ranging_needs_this_program_s_vertex():
    program = lo.Program([1, 2], [[1, 1]], 1, 1)
    result = lo.solve(program, options=VERTEX)
    for other, given, message in (
        (program, lo.solve(program), "no basis"),
        (lo.Program([2, 1], [[1, 1]], 1, 1), result, "not optimal"),
        (lo.Program([1, 2]), result, "has 1 rows and 2 columns"),
        (lo.Program([1, 2], Q=np.eye(2)), result, "only for LPs"),
    ):
        with pytest.raises(ValueError, match=message):
            lo.ranging(other, given)


def is_feasible(program):
    return scipy_answer(program)[0] != "infeasible"


def test_random_conflicts_are_irreducible():
    found = 0
    for seed in range(300):
        members = lo.conflict(program := random_program(seed))
        assert verdicts.is_irreducible(program, members, is_feasible) or not members, seed
        assert bool(members) != is_feasible(program), seed
        found += bool(members)
    assert found > 30


def test_a_conflict_prints_by_name():
    names = {"row_names": ["demand", "oven", "spare"], "column_names": ["bread", "cake"]}
    program = lo.Program([1, 1], [[1, 0], [1, 2], [0, 1]], [5, None, None], [None, 4, 9], **names)
    assert str(lo.conflict(program)).splitlines()[1:] == [
        "  row demand >= 5",
        "  row oven <= 4",
        "  column cake >= 0",
    ]


def test_crossed_bounds_are_a_conflict():
    members = lo.conflict(lo.Program([1, 1], lower=[0, 3], upper=2, Q=np.eye(2)))
    assert members == (("column", 1, "C1", "lower", 3), ("column", 1, "C1", "upper", 2))


def test_a_conflict_that_takes_too_long():
    program = lo.problems.grid_transport(30)
    program.upper[:] = 0.3
    with pytest.raises(TimeoutError):
        lo.conflict(program, time_limit=0)


@pytest.mark.skipif(not data.FOLDER.is_dir(), reason=data.ABSENT)
@pytest.mark.parametrize("name", ["bgdbg1", "box1", "chemcom", "galenet", "pang", "woodinfe"])
def test_the_public_infeasible_models(name):
    program = data.read(data.files("infeasible")[name])
    assert verdicts.is_irreducible(program, lo.conflict(program), is_feasible)


def test_a_redundant_equation_cannot_move():
    arguments = vertices.assignment(2)
    program = lo.Program(arguments["c"], arguments["A_eq"], 1, 1)
    result = lo.solve(program, options=VERTEX)
    ranges, is_basic = lo.ranging(program, result), result.basis.rows == "basic"
    assert is_basic.any()
    assert (ranges.row_lower[is_basic] == 1).all()
    assert (ranges.row_upper[is_basic] == 1).all()
