"""The stiffest cantilever from 40% of the material, by SIMP with a smoothing filter.

Saves beam.png. Each evaluation solves for the displacements, which give the gradient too.

Usage: python examples/beam.py [elements along the beam]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter

import largeopt as lo

length = int(sys.argv[1]) if len(sys.argv) > 1 else 560
height, share, poisson = length // 3, 0.4, 0.3


def element_stiffness():
    """Of a bilinear square in plane stress, by Gauss's rule."""
    law = np.array([[1, poisson, 0], [poisson, 1, 0], [0, 0, (1 - poisson) / 2]]) / (1 - poisson**2)
    corners, total = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]), np.zeros((8, 8))
    for point in corners / np.sqrt(3):
        slopes, strain = (corners * (1 + corners * point)[:, ::-1]).T / 4, np.zeros((3, 8))
        strain[0, ::2], strain[1, 1::2] = slopes
        strain[2, 1::2], strain[2, ::2] = slopes
        total += strain.T @ law @ strain
    return total


nodes = np.arange((length + 1) * (height + 1), dtype=np.int32).reshape(length + 1, -1)
corners = np.stack([nodes[:-1, :-1], nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:]], axis=-1)
dofs = (2 * corners[..., None] + np.int32([0, 1])).reshape(-1, 8)
places, element = (dofs.repeat(8, axis=1).ravel(), np.tile(dofs, 8).ravel()), element_stiffness()
free = slice(2 * (height + 1), None)  # The left end is clamped.
load = np.zeros(2 * nodes.size)
load[2 * nodes[-1, height // 2] + 1] = -1


def smoothed(field):  # It is its own transpose.
    return gaussian_filter(field, max(length / 160, 1), mode="reflect")


def compliance(design):
    density = smoothed(design).ravel()
    stiffness = sp.csr_array((np.outer(1e-4 + density**3, element).ravel(), places))
    u = np.zeros(load.size)
    u[free] = lo.cg(stiffness[free, free], load[free], precond="cholesky").x
    energies = np.einsum("ei,ei->e", u[dofs] @ element, u[dofs])
    return load @ u, smoothed((-3 * density**2 * energies).reshape(design.shape))


count = length * height
result = lo.minimize(
    compliance,
    np.full((length, height), share),
    jac=True,
    bounds=(0, 1),
    constraints=lo.LinearConstraint(np.full(count, 1 / count), share, share),
    tol=0.01,  # It is loose, since the bars go on creeping for a thousand steps.
)
print(result)

figure, ax = plt.subplots(figsize=(9, 3), layout="constrained")
ax.imshow(smoothed(result.x).T, cmap="gray_r", origin="lower")
ax.set_axis_off()
figure.savefig("beam.png", dpi=90)
