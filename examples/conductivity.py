"""Recovering a conductivity eᵐ in −∇·(eᵐ∇u) = 1 from 49 measurements of u. Saves conductivity.png.

Usage: python examples/conductivity.py [nodes along a side]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.fft import dstn
from scipy.sparse.linalg import LinearOperator

import largeopt as lo

NOISE, SMOOTHING = 1e-4, 5.0


def recover(side):
    """The true m, and the result."""
    h, same = 1 / (side + 1), sp.eye_array(side)
    t = h * np.arange(1, side + 1)
    line = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(side + 1, side))
    gradient = sp.vstack([sp.kron(line, same), sp.kron(same, line)], "csr")
    mean, laplacian = abs(gradient) / 2, gradient.T @ gradient
    bumps = np.exp(-(((t - np.arange(1, 8)[:, None] / 8) / 0.03) ** 2) / 2)
    bumps /= bumps.sum(axis=1, keepdims=True)

    def measure(u):
        return bumps @ u.reshape(side, side) @ bumps.T

    def cost(u, m):
        misfit, smooth = (measure(u) - seen) / NOISE, SMOOTHING * (laplacian @ m)
        by_u = np.ravel(bumps.T @ misfit @ bumps) / NOISE
        return (np.sum(misfit**2) + np.sum(m * smooth)) / 2, by_u, smooth

    def by_parameters(u, m):
        return gradient.T @ (sp.diags_array(np.exp(mean @ m) * (gradient @ u)) @ mean)

    problem = lo.ReducedProblem(
        lambda u, m: gradient.T @ (np.exp(mean @ m) * (gradient @ u)) - h * h,
        lambda u, m: gradient.T @ (sp.diags_array(np.exp(mean @ m)) @ gradient),
        by_parameters,
        cost,
        np.zeros(side * side),
    )
    x, y = np.meshgrid(t, t)
    truth = np.exp(-60 * ((x - 0.3) ** 2 + (y - 0.35) ** 2)) - np.exp(
        -60 * ((x - 0.7) ** 2 + (y - 0.7) ** 2)
    )
    seen = np.zeros((7, 7))
    seen += measure(problem.state(truth.ravel())) + np.random.default_rng(0).normal(
        0, NOISE, (7, 7)
    )

    # With the inverse of the penalty as the preconditioner, CG sees only what the data add.
    waves = 2 - 2 * np.cos(np.pi * t)

    def unsmooth(r):
        spectrum = dstn(r.reshape(side, side), 1, norm="ortho") / np.add.outer(waves, waves)
        return dstn(spectrum, 1, norm="ortho").ravel() / SMOOTHING

    return truth, lo.minimize(
        problem.fun_and_grad,
        np.zeros(side * side),
        jac=True,
        hessp=problem.gauss_newton_hessp,
        precond=LinearOperator((side * side,) * 2, unsmooth, dtype=float),
    )


if __name__ == "__main__":
    truth, result = recover(int(sys.argv[1]) if len(sys.argv) > 1 else 127)
    print(result)
    figure, axes = plt.subplots(1, 2, figsize=(8, 4.2), layout="constrained")
    for panel, title, m in zip(axes, ("True m", "Recovered m"), (truth, result.x), strict=True):
        panel.imshow(m.reshape(truth.shape), cmap="RdBu_r", vmin=-1, vmax=1, origin="lower")
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig("conductivity.png")
