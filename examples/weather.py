"""A twin experiment: 4D-Var on rotating shallow water, from sparse, noisy heights. Needs JAX.

Usage: python examples/weather.py [cells along a side] [biased]. There are three fields, so 578
gives 10⁶. With "biased" the truth has a steady forcing that the model lacks, and a weak constraint
is tried.
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import LinearOperator

import largeopt as lo

side, steps, dt = int(sys.argv[1]) if len(sys.argv) > 1 else 200, 20, 0.8
n, length, rng = side * side, side / 20, np.random.default_rng(0)
coriolis = 0.5 / length  # Depth, gravity and the cell are 1.


def d(field, axis, xp=jnp):
    return (xp.roll(field, -1, axis) - xp.roll(field, 1, axis)) / 2


def step(t, x):
    """Forward–backward: each field is moved on with the newest values of the others."""
    h, u, v = x.reshape(3, side, side)
    h = h - dt * (d((1 + h) * u, 1) + d((1 + h) * v, 0))
    # Without the barrier, JAX would work these out again for every neighbour that reads them.
    h, spin, head = jax.lax.optimization_barrier(
        (h, coriolis + d(v, 1) - d(u, 0), h + (u * u + v * v) / 2)
    )
    u = u + dt * (spin * v - d(head, 1))
    return jnp.ravel(jnp.stack([h, u, v - dt * (spin * u + d(head, 0))]))


# Errors are smooth heights, with the winds that balance them.
heights = lo.sqrt_covariance((side, side), length, 0.02, periodic=True)


def balanced(v):
    h = (heights @ v).reshape(side, side)
    return np.ravel([h, -d(h, 0, np) / coriolis, d(h, 1, np) / coriolis])


def balanced_transposed(x):
    h, u, v = x.reshape(3, side, side)
    return heights.rmatvec(np.ravel(h + (d(u, 0, np) - d(v, 1, np)) / coriolis))


def run(x, count, errors=()):
    for t in range(count):
        x = model.step(t, x) + (errors[t] if t < len(errors) else 0)
    return x


model, sqrt_b = (
    lo.Model(step),
    LinearOperator((3 * n, n), balanced, balanced_transposed, dtype=float),
)
truth = 2 * sqrt_b @ rng.normal(size=n)
background = truth + sqrt_b @ rng.normal(size=n)
bias = [0.1 * sqrt_b @ rng.normal(size=n)] * 2 * steps if "biased" in sys.argv else []
observations = []
for time in range(0, steps + 1, 5):
    stations = rng.choice(n, min(300, n // 10), replace=False)
    seen = run(truth, time, bias)[stations] + rng.normal(0, 0.008, stations.size)
    observations.append(lo.Observation(time, seen, stations, 0.008**2))

call, options = (model, background, sqrt_b, observations), {"ftol": 1e-6}
result = lo.fourdvar(*call, options=options)
estimates = {"background": (background, ()), "analysis": (result.x, ())}
if bias:
    # The errors of the steps are taken as independent, so Q must allow for how a bias adds up.
    result = lo.fourdvar(*call, model_error=0.3 * sqrt_b, options=options)
    estimates["weak constraint"] = result.x, result.model_errors
print(result)

errors, times = {}, {"start": 0, **({"end": steps} if bias else {"forecast": 2 * steps})}
figure, axes = plt.subplots(
    2, len(estimates), figsize=(4 * len(estimates), 8), layout="constrained"
)
for row, (when, count) in zip(axes, times.items(), strict=True):
    for panel, (name, (x, added)) in zip(row, estimates.items(), strict=True):
        error = run(x, count, added) - run(truth, count, bias)
        errors[name, when] = np.sqrt(np.mean(error**2))
        panel.imshow(error[:n].reshape(side, side), cmap="RdBu", vmin=-0.06, vmax=0.06)
        panel.set(title=f"{name}, {when}: rms error {errors[name, when]:.4f}", xticks=[], yticks=[])
figure.savefig("weather.png")
