"""The central path of a polygon, by short steps and by long ones. Saves central_path.png.

Usage: python examples/central_path.py
"""

import matplotlib.pyplot as plt
import numpy as np

import largeopt as lo

corners = np.array([[0, 0], [4, -1], [7, 1], [7.5, 3], [5, 5], [1, 4]])
edges = np.roll(corners, -1, axis=0) - corners
normals = edges[:, ::-1] * [1, -1]
heights = np.sum(normals * corners, axis=1)

figure, axes = plt.subplots(figsize=(7, 5.5), layout="constrained")
axes.fill(*corners.T, facecolor="0.95", edgecolor="black")
axes.plot(*lo.analytic_center(normals, heights).x, "k*", markersize=12, label="analytic centre")

for method, style in ("short-step", "-"), ("long-step", "o--"):
    result = lo.linprog(
        [-1, -0.9],
        normals,
        heights,
        bounds=(None, None),
        method=method,
        options={"keep_path": True},
    )
    print(f"{method}: {result.nit} Newton steps, and within {result.gap:.1e} of the optimum")
    axes.plot(*result.path.T, style, label=f"{method}, {result.nit} Newton steps")

axes.set(title="Maximising x + 0.9y", aspect="equal")
axes.legend(loc="lower right")
figure.savefig("central_path.png")
