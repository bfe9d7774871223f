"""Published values. The benchmarks run the large files too."""

import pytest

import largeopt as lo
from benchmarks import data, verdicts

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not data.FOLDER.is_dir(), reason=data.ABSENT)]

LARGEST_FILE = 120_000
SLOW = ("qap12", "cvxqp1_l", "cvxqp2_l", "cvxqp3_l")


def small(collection):
    files = data.files(collection).items()
    chosen = [name for name, file in files if file.stat().st_size < LARGEST_FILE]
    return [(collection, name) for name in chosen if name not in SLOW] or [(collection, "")]


def read(collection, name):
    return data.read(data.files(collection)[name])


@pytest.mark.parametrize(("collection", "name"), small("netlib") + small("maros_meszaros"))
def test_the_optimum(collection, name):
    program = read(collection, name)
    result = lo.solve(program)
    assert result.success
    assert verdicts.is_solved(program, result.x, data.optimum(collection, name, program))


@pytest.mark.parametrize(("collection", "name"), small("infeasible"))
def test_the_certificate(collection, name):
    program = read(collection, name)
    result = lo.solve(program)
    assert not result.success
    if name != "cplex2":  # It is very nearly feasible.
        assert verdicts.proves_infeasible(program, result.certificate)


@pytest.mark.parametrize(("collection", "name"), small("netlib"))
def test_the_vertex(collection, name):
    program = read(collection, name)
    result = lo.solve(program, "highs-ipm", {"vertex": True})
    assert verdicts.is_solved(program, result.x, data.optimum(collection, name, program))
    assert verdicts.is_optimal_basis(program, result)
    if program.A.shape[0] < 700:
        alone = lo.solve(program, "simplex")
        assert (alone.method, alone.fun) == ("simplex", pytest.approx(result.fun, rel=1e-8))
