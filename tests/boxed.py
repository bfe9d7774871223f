"""Random linear fits within bounds."""

import numpy as np


def boxed_fit(seed):
    """A of full column rank, b, the lower and upper bounds, and a start that may be outside."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 25)
    left, right = (np.linalg.qr(rng.normal(size=(rows, n)))[0] for rows in (2 * n, n))
    a = left * np.logspace(0, -rng.integers(3), n) @ right.T
    b = a @ rng.normal(size=n) + rng.choice([0, 0.01, 1]) * rng.normal(size=2 * n)
    lower = np.where(rng.random(n) < 0.8, -rng.random(n) * rng.integers(2), -np.inf)
    upper = np.where(rng.random(n) < 0.5, rng.random(n) + 0.01, np.inf)
    return a, b, lower, upper, rng.normal(size=n)
