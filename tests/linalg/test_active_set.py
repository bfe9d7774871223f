import numpy as np
import pytest

from largeopt.linalg.direct.active_set import solve_box_qp, solve_qp


@pytest.mark.parametrize("seed", range(40))
def test_the_answer_meets_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 25, 2)
    root, rows = rng.normal(size=(n + 2, n)), rng.normal(size=(m, n))
    rows = np.vstack([rows, 2 * rows[:2], np.eye(n)])  # Some are dependent.
    inside = rows @ rng.normal(size=n)
    below, above = rng.choice([0.0, 0.1, 1.0, np.inf], (2, inside.size))
    hessian, g, lower, upper = (
        root.T @ root,
        10 * rng.normal(size=n),
        inside - below,
        inside + above,
    )
    d, y = solve_qp(hessian, g, rows, lower, upper)
    assert g + hessian @ d == pytest.approx(rows.T @ y, abs=1e-8)
    assert rows @ d == pytest.approx(np.clip(rows @ d, lower, upper), abs=1e-9)
    assert (rows @ d)[y != 0] == pytest.approx(np.where(y > 0, lower, upper)[y != 0], abs=1e-9)


def test_there_is_no_answer_without_a_feasible_point_or_a_definite_hessian():
    rows, lower, upper = np.ones((2, 2)), np.array([1.0, -np.inf]), np.array([np.inf, 0.0])
    assert solve_qp(np.eye(2), np.ones(2), rows, lower, upper) is None
    assert solve_qp(np.diag([1.0, -1]), np.ones(2), rows[:1], lower[:1], upper[:1]) is None


@pytest.mark.parametrize("seed", range(40))
def test_bounds_alone_give_the_same_answer(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 25)
    root, g = rng.normal(size=(n + 1, n)), 5 * rng.normal(size=n)
    sides = rng.choice([0.0, 0.1, np.inf], (2, n)) * [[-1], [1]] + [[0.0], [0.01]]
    expected = solve_qp(root.T @ root, g, np.eye(n), *sides)[0]
    np.testing.assert_allclose(solve_box_qp(root.T @ root, g, sides), expected, 1e-7, 1e-9)
