"""A chain molecule relaxing under bond, angle and Lennard-Jones terms. Saves molecule.png.

Usage: python examples/molecule.py [atoms]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

import largeopt as lo

atoms, CUTOFF = int(sys.argv[1]) if len(sys.argv) > 1 else 1000, 2.5
chain = np.arange(atoms)
# Springs join neighbours, and weaker ones join next neighbours to set the angle.
springs = np.vstack([np.column_stack([chain[:-k], chain[k:]]) for k in (1, 2)])
stiffness, rest = (np.repeat(pair, [atoms - 1, atoms - 2]) for pair in ([200.0, 20.0], [1.0, 1.8]))


def incidence(pairs):
    places = np.arange(len(pairs)).repeat(2), pairs.ravel()
    return sp.csr_array((np.tile([1.0, -1.0], len(pairs)), places), shape=(len(pairs), atoms))


def energy(x):
    positions = x.reshape(atoms, 3)
    near = KDTree(positions).query_pairs(CUTOFF, output_type="ndarray")
    links = incidence(np.vstack([springs, near[near[:, 1] - near[:, 0] > 2]]))
    arms = links @ positions
    lengths = np.linalg.norm(arms, axis=1)
    stretch, r = lengths[: len(springs)] - rest, lengths[len(springs) :]
    well, fade = 4 * (r**-12 - r**-6), (1 - (r / CUTOFF) ** 6)  # It fades smoothly to the cutoff.
    pull = 24 * (r**-7 - 2 * r**-13) * fade**3 - 18 * well * fade**2 * r**5 / CUTOFF**6
    forces = np.append(stiffness * stretch, pull) / lengths
    return np.sum(stiffness * stretch**2) / 2 + np.sum(well * fade**3), np.ravel(
        links.T @ (forces[:, None] * arms)
    )


# The start is folded back and forth through a cube.
edge = int(np.ceil(atoms ** (1 / 3)))
row, along = np.divmod(chain, edge)
layer, across = np.divmod(row, edge)
start = 1.1 * np.column_stack(
    [
        np.where(row % 2, edge - 1 - along, along),
        np.where(layer % 2, edge - 1 - across, across),
        layer,
    ]
)
start += np.random.default_rng(0).normal(0, 0.05, start.shape)
result = lo.minimize(energy, start.ravel(), jac=True, options={"gtol": 1e-3})  # the largest force
print(result)

figure = plt.figure(figsize=(10, 4), layout="constrained")
for k, (title, x) in enumerate((("Start", start), ("Relaxed", result.x.reshape(atoms, 3))), 1):
    panel = figure.add_subplot(1, 2, k, projection="3d", title=title)
    panel.plot(*x.T, "o-", markersize=2, linewidth=0.7)
    panel.set_aspect("equal")
    panel.set_axis_off()
figure.savefig("molecule.png")
