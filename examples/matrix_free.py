"""Denoising a periodic signal with no matrix at all: products and a preconditioner by FFT.

Saves matrix_free.png.

Usage: python examples/matrix_free.py [samples]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import LinearOperator

import largeopt as lo

n = int(sys.argv[1]) if len(sys.argv) > 1 else 2**20
truth = np.sin(6 * np.pi * np.arange(n) / n)
data = truth + np.random.default_rng(0).standard_t(2, n) / 4  # noise with outliers
roughness = (np.fft.rfftfreq(n, 1 / n) / 20) ** 2


def filtered(x, response):
    return np.fft.irfft(response * np.fft.rfft(x), n)


def cost(x):
    misfit, penalty = np.hypot(1, x - data), filtered(x, roughness)
    return misfit.sum() + x @ penalty / 2, (x - data) / misfit + penalty


smoother = LinearOperator((n, n), lambda g: filtered(g, 1 / (1 + roughness)), dtype=float)
result = lo.minimize(cost, np.zeros(n), jac=True, precond=smoother)
print(result)
print(f"\nRMS error: {np.std(data - truth):.3f} before, {np.std(result.x - truth):.3f} after.")

shown = np.arange(0, n, 1 + n // 2000)
figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
axes.plot(shown, data[shown], ".", color="0.6", markersize=3, label="some of the data")
axes.plot(shown, result.x[shown], label="estimate")
axes.set(ylim=(-3, 3), xlabel="sample")
axes.legend()
figure.savefig("matrix_free.png")
