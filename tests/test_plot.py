import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der, rosen_hess

import largeopt as lo

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def drawn_and_closed():
    from matplotlib import pyplot

    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def solved(method=None, x0=(-1.2, 1), **options):
    return lo.minimize(rosen, x0, method=method, jac=rosen_der, options=options)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_convergence_of_one_run_or_several():
    runs = solved(), solved("cg")
    drawn = lo.plot.convergence(runs[0]).lines[0].get_ydata()
    assert_array_equal(drawn[:-1], runs[0].history.optimality[:-1])  # The last may be zero.
    ax = lo.plot.convergence(runs, y="fun", x="nfev")
    assert legend(ax) == ["lbfgs", "cg"]
    assert_array_equal(ax.lines[1].get_xdata(), runs[1].history.nfev)
    assert len(legend(lo.plot.convergence({"_a": runs[0], r"$\b$": lo.linprog([1])}))) == 2
    assert len(lo.plot.convergence([solved(x0=(1, 1)), solved(x0=(1, 1))]).lines) == 2
    with pytest.raises(ValueError, match='no column "speed"'):
        lo.plot.convergence(runs, "speed")


def test_a_slice_has_gaps_where_the_function_fails():
    ax = lo.plot.line(lambda x: (np.log(x[0]), 1 / x), [0.5], [1.0], points=5)
    assert_allclose(ax.lines[0].get_ydata(), np.log([np.nan, np.nan, 0.5, 1, 1.5]))
    assert_allclose(ax.lines[1].get_ydata(), np.log(0.5) + np.array([-2, 2]))


def test_a_path_over_contours():
    run = solved(x0=(-1.2, 1, 0), return_all=True)
    ax = lo.plot.path(rosen, run, entries=(2, 0), points=20)
    assert_array_equal(ax.lines[0].get_xydata(), np.array(run.allvecs)[:, [2, 0]])
    assert len(lo.plot.path(rosen, run.allvecs, points=5).lines) == 1
    with pytest.raises(ValueError, match="return_all"):
        lo.plot.path(rosen, solved())


def test_taylors_slopes_tell_a_wrong_gradient():
    x = [0.3, -0.8, 1.4]
    right = legend(lo.plot.taylor(rosen, x, rosen_der, rosen_hess))
    assert all(f"slope {k}.0" in text for k, text in enumerate(right, 1))
    assert "slope 1.0" in legend(lo.plot.taylor(rosen, x, lambda x: 1.01 * rosen_der(x)))[1]


def test_rounding_is_not_taken_for_a_slope_where_f_is_zero():
    p = lo.problems.reaction_diffusion(40)
    assert "slope 4.0" in legend(lo.plot.taylor(p.fun_and_grad, p.x0, hess=p.hess))[2]
    bowl = lo.plot.taylor(
        lambda x: ((x - 1) @ (x - 1), 2 * (x - 1)), [1.0, 1.0], hess=2 * np.eye(2)
    )
    assert "only rounding" in legend(bowl)[2]


def test_a_posterior_as_a_band_an_image_a_mesh_and_a_spectrum():
    def posterior(shape):
        return lo.fourdvar(
            None, np.ones(shape), 2.0, lo.Observation(0, [1], [0]), posterior=True
        ).posterior

    std, corners = [0.8**0.5, 2, 2, 2], [[0, 0], [0, 1], [1, 0], [1, 1]]
    band = lo.plot.posterior(posterior(4), "sample").collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(1 + 1.96 * 2)
    assert lo.plot.posterior(posterior((2, 2))).images[
        0
    ].get_array().ravel().tolist() == pytest.approx(std)
    mesh = lo.plot.posterior(posterior(4), points=corners).collections[0]
    assert mesh.get_array().tolist() == pytest.approx(std)
    assert lo.plot.posterior(posterior(4), "spectrum").lines[0].get_ydata() == pytest.approx([4])
    with pytest.raises(ValueError, match="one or two dimensions"):
        lo.plot.posterior(posterior((2, 2, 2)))
