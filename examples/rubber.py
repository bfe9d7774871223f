"""A rubber cylinder squeezed between two plates, from its energy alone. Saves rubber.png.

Usage: python examples/rubber.py [nodes along a diameter]
"""

import sys

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import Delaunay

import largeopt as lo

RADIUS, HALF_GAP = 0.05, 0.04  # m
MU, LAMBDA = 1e6, 4e6  # Pa

# Rings of nodes, in Delaunay's triangles.
rings = (int(sys.argv[1]) if len(sys.argv) > 1 else 250) // 2
circles = (
    k * np.exp(2j * np.pi * np.arange(6 * k) / (6 * k) + 1j * k) for k in range(1, rings + 1)
)
nodes = np.concatenate([[0], *circles]).view(float).reshape(-1, 2) * RADIUS / rings
cells = Delaunay(nodes).simplices
edges = nodes[cells[:, 1:]] - nodes[cells[:, :1]]
areas, inverses = abs(np.linalg.det(edges)) / 2, np.linalg.inv(edges)


def density(x):
    """Of neo-Hookean energy in each triangle, with the nodes at x."""
    f = inverses @ (x[cells[:, 1:]] - x[cells[:, :1]])
    log = jnp.log(f[:, 0, 0] * f[:, 1, 1] - f[:, 0, 1] * f[:, 1, 0])
    return MU / 2 * (jnp.sum(f**2, axis=(1, 2)) - 2) - MU * log + LAMBDA / 2 * log**2


plates = lo.Bounds([-np.inf, -HALF_GAP], [np.inf, HALF_GAP])
squeezed = nodes * [RADIUS / HALF_GAP, HALF_GAP / RADIUS]
result = lo.minimize(lambda x: areas @ density(x), squeezed, jac="jax", bounds=plates)
print(result)
print(f"Each plate pushes with {abs(result.bound_multipliers).sum() / 2e3:.1f} kN/m")

figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
colours = axes.tripcolor(*result.x.T, cells, density(result.x) / 1e3, cmap="magma")
axes.hlines([-HALF_GAP, HALF_GAP], -1.2 * RADIUS, 1.2 * RADIUS, "black")
axes.set(aspect=1, xlabel="x (m)", ylabel="y (m)")
figure.colorbar(colours, label="Strain energy (kJ/m³)")
figure.savefig("rubber.png")
