"""A peak on a background, fitted to data with outliers, with standard errors. Saves curve_fit.png.

Usage: python examples/curve_fit.py [samples]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import largeopt as lo

t = np.linspace(0, 10, int(sys.argv[1]) if len(sys.argv) > 1 else 500)
truth = {"height": 4.0, "centre": 6.0, "width": 0.8, "background": 1.0}


def curve(height, centre, width, background):
    return height * np.exp(-(((t - centre) / width) ** 2) / 2) + background


seen = curve(**truth) + np.random.default_rng(0).normal(0, 0.1, t.size)
seen[::20] += 3.0

result = lo.least_squares(
    lambda x: curve(*x) - seen,
    [3.0, 5.5, 1.0, np.median(seen)],  # A fit is local, so read a first guess off the data.
    bounds=([0, 0, 0.1, 0], 10),
    loss="cauchy",
    f_scale=0.3,
    standard_errors=True,
)
print(result, end="\n\n")
for name, value, error in zip(truth, result.x, result.standard_errors, strict=True):
    print(f"{name:>10} = {value:.3f} ± {error:.3f}, and is truly {truth[name]}")

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
axes.plot(t, seen, ".", color="0.6", label="data")
axes.plot(t, curve(*result.x), label="fit")
axes.legend()
figure.savefig("curve_fit.png")
