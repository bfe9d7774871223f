import gzip

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import largeopt as lo
from largeopt.problems import (
    bundle_adjustment,
    damped_wave,
    deblurring,
    minimal_surface,
    obstacle,
    reaction_diffusion,
    read_bal,
    rosenbrock,
    torsion,
)
from largeopt.problems.minimal_surface import scherk

GALLERY = [
    minimal_surface(1),
    minimal_surface(6),
    reaction_diffusion(1),
    reaction_diffusion(6),
    reaction_diffusion(4, dim=3),
    rosenbrock(6),
    rosenbrock(5, chained=True),
    obstacle(6),
    torsion(6),
]


@pytest.mark.parametrize("problem", GALLERY, ids=lambda problem: problem.name)
def test_derivatives_match_differences(problem):
    shift, v = np.random.default_rng(0).normal(size=(2, problem.x0.size))
    x, h = problem.x0 + shift / 10, 1e-6
    (f1, g1), (f0, g0) = problem.fun_and_grad(x + h * v), problem.fun_and_grad(x - h * v)
    assert problem.grad(x) @ v == pytest.approx((f1 - f0) / (2 * h), rel=1e-6)
    assert_allclose(problem.hess(x) @ v, (g1 - g0) / (2 * h), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    "problem",
    [damped_wave(), deblurring(7), deblurring(7, 0), bundle_adjustment(9)],
    ids=lambda p: p.name,
)
def test_jacobians_match_differences(problem):
    shift, v = np.random.default_rng(0).normal(size=(2, problem.x0.size))
    x, h = problem.x0 + shift / 10, 1e-6
    difference = (problem.residuals(x + h * v) - problem.residuals(x - h * v)) / (2 * h)
    assert_allclose(problem.jac(x) @ v, difference, rtol=1e-6, atol=1e-6)


# One camera with no rotation at z = 2, f = 100 and k₁ = 1/2. It sees (1, 0, 0) at 50·9/8.
BAL = "1 1 1\n0 0  50.0 1.0\n" + "\n".join(
    ["0", "0", "0", "0", "0", "-2", "100", "0.5", "0", "1", "0", "0"]
)


@pytest.mark.parametrize(
    "content",
    [BAL.encode(), gzip.compress(BAL.encode()), BAL.replace("\n", "\r\n\r\n").encode("utf-16")],
    ids=["plain", "gzip", "windows"],
)
def test_a_bal_file(tmp_path, content):
    (tmp_path / "scene").write_bytes(content)
    problem = read_bal(tmp_path / "scene")
    assert_allclose(problem.residuals(problem.x0), [6.25, -1.0])
    assert np.isfinite(problem.jac(problem.x0).data).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BAL[:-2], "call for 19 numbers"),
        (BAL.replace("50.0", "5O.0"), "line 2: expected numbers"),
        (BAL.replace("0 0  ", "0 1  "), "observation 1"),
        (BAL.replace("100", "nan"), "finite"),
        ("", "counts"),
    ],
)
def test_a_damaged_bal_file(tmp_path, text, cause):
    (tmp_path / "scene").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_bal(tmp_path / "scene")


def test_the_chain_is_scipys_rosenbrock():
    x = np.linspace(-1, 2, 7)
    assert rosenbrock(7, chained=True).fun(x) == pytest.approx(scipy.optimize.rosen(x))


def test_the_minimal_surface_tends_to_scherks_at_second_order():
    def error(side):
        problem = minimal_surface(side)
        result = lo.minimize(problem.fun_and_grad, problem.x0, jac=True, hess=problem.hess)
        return np.abs(result.x.reshape(problem.shape) - scherk(side)[1:-1, 1:-1]).max()

    assert error(31) / error(63) == pytest.approx(4, rel=0.1)


def test_bad_sizes():
    with pytest.raises(ValueError, match="n must be even"):
        rosenbrock(3)
    with pytest.raises(ValueError, match="side must be an integer"):
        minimal_surface(2.5)
