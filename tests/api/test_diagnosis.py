import numpy as np
import pytest

import largeopt as lo
from largeopt.problems.grids import laplacian


@pytest.mark.parametrize(("order", "rate"), [(1, 0.8), (1.618, 2), (2, 0.5), (3, 1)])
@pytest.mark.parametrize("floor", [0, 1e-16])
def test_the_order_and_rate_of_a_recurrence(order, rate, floor):
    errors = [0.2]
    for _ in range(30):
        errors.append(max(rate * errors[-1] ** order, floor))
    found = lo.convergence_order(errors)
    assert (found.q_order, found.q_rate) == pytest.approx((order, rate), rel=1e-6)
    assert found.r_rate == pytest.approx(rate) if order == 1 else found.r_rate < 0.1


def test_an_r_linear_sequence_need_not_fall_at_each_step():
    k = np.arange(60)
    assert lo.convergence_order(0.7**k * (2 + (-1) ** k)).r_rate == pytest.approx(0.7, rel=0.01)


def test_too_few_errors():
    with pytest.raises(ValueError, match="three"):
        lo.convergence_order([1, 0.1, 0])


@pytest.mark.parametrize("factor", [1e-12, 1, 1e12])
@pytest.mark.parametrize(
    ("fun", "kind"),
    [
        (lambda x: x @ x + x[0] * x[1], "minimum"),
        (lambda x: np.cos(x).sum(), "maximum"),
        (lambda x: x[0] * x[1], "saddle"),
        (lambda x: x[0] ** 2 + x[1] ** 4, "degenerate"),
        (lambda x: x[0] ** 3 - x[1] ** 2, "degenerate"),
        (lambda x: np.sum(x**4), "degenerate"),
        (lambda x: 0 * x[0], "degenerate"),
        (lambda x: x @ x + x[0], "not stationary"),
        (lambda x: 1e8 * x[0] ** 2 + (x[1] - 50) ** 2, "not stationary"),
        (lambda x: 100 * (x[1] + 1 - (x[0] + 1) ** 2) ** 2 + x[0] ** 2, "minimum"),
    ],
)
def test_small_points(fun, kind, factor):
    def jac(x):
        return factor * np.array([fun(x + 1e-30j * e).imag / 1e-30 for e in np.eye(2)])

    for given in (None, jac):
        assert lo.classify_point(lambda x: factor * fun(x), [0, 0], jac=given).kind == kind


@pytest.mark.parametrize(
    ("shift", "kind"), [(0.99, "minimum"), (1, "degenerate"), (1.01, "saddle")]
)
def test_one_eigenvalue_among_many(shift, kind):
    side = 100
    a, least = laplacian(side, 2), 8 * np.sin(np.pi / (2 * side + 2)) ** 2
    call = lambda x: (0.0, 0 * x), np.zeros(side**2)
    given = {"jac": True, "hessp": lambda x, p: a @ p - shift * least * p}
    found = lo.classify_point(*call, **given)
    assert found.kind == kind
    assert found.lowest >= (1 - shift) * least - 1e-12
    assert found.products < 1000
    assert lo.classify_point(*call, **given, maxiter=5).kind == "undecided"
