"""Model-predictive control of a Van der Pol oscillator, with bounds on its force and speed."""

import numpy as np
import scipy.sparse as sp

import largeopt as lo

HORIZON, STEP = 100, 0.05
WEIGHTS = np.repeat([1.0, 1.0, 0.1], HORIZON)  # of the positions, the speeds and the forces
BOUNDS = lo.Bounds(
    np.repeat([-np.inf, -0.5, -1.5], HORIZON), np.repeat([np.inf, np.inf, 1.5], HORIZON)
)


def dynamics(now: np.ndarray) -> lo.NonlinearConstraint:
    """Implicit Euler from the state `now`."""
    unit, first, diagonal = sp.eye_array(HORIZON), np.eye(1, HORIZON)[0], sp.diags_array
    change = unit - sp.eye_array(HORIZON, k=-1)

    def values(x):
        q, v, u = x.reshape(3, -1)
        rises = change @ q - first * now[0], change @ v - first * now[1]
        return np.append(rises[0] - STEP * v, rises[1] - STEP * ((1 - q**2) * v - q + u))

    def jacobian(x):
        q, v, _ = x.reshape(3, -1)
        lower = diagonal(STEP * (2 * q * v + 1)), change - diagonal(STEP * (1 - q**2)), -STEP * unit
        return sp.block_array([[change, -STEP * unit, None], lower], format="csr")

    def hessian(x, y):
        (q, v, _), weight = x.reshape(3, -1), 2 * STEP * y[HORIZON:]
        mixed = diagonal(weight * q)
        return sp.block_diag(
            [sp.block_array([[diagonal(weight * v), mixed], [mixed, None]]), 0 * unit]
        )

    return lo.NonlinearConstraint(values, 0, 0, jacobian, hessian)


def shifted(values: np.ndarray) -> np.ndarray:
    rows = values.reshape(-1, HORIZON)
    return np.column_stack([rows[:, 1:], rows[:, -1]]).ravel()


def iterations(steps: int, amplitude: float, is_warm: bool) -> int:
    """The plant follows the model, but for a disturbance. Its target is a square wave."""
    rng, now, x, start, total = np.random.default_rng(0), np.array([1.0, 0.5]), 0 * WEIGHTS, None, 0
    for k in range(steps):
        wave = amplitude * (-1.0) ** ((k + np.arange(HORIZON)) // 40)
        target = np.append(wave, np.zeros(2 * HORIZON))
        result = lo.minimize(
            lambda x, target=target: (WEIGHTS @ (x - target) ** 2 / 2, WEIGHTS * (x - target)),
            x,
            jac=True,
            hess=sp.diags_array(WEIGHTS),
            bounds=BOUNDS,
            constraints=dynamics(now),
            start=start,
        )
        assert result.success, result.message
        total += result.nit
        now = result.x[[0, HORIZON]] + rng.normal(0, 0.005, 2)
        if is_warm:
            x = shifted(result.x)
            duals = shifted(result.multipliers[0]), shifted(result.bound_multipliers)
            start = {"multipliers": duals[0], "bound_multipliers": duals[1]}
    return total
