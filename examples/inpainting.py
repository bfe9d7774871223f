"""Filling the holes in a picture by least total variation. Saves inpainting.png.

Usage: python examples/inpainting.py [pixels along a side]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds

import largeopt as lo

side = int(sys.argv[1]) if len(sys.argv) > 1 else 256
picture = lo.problems.deblurring(side).truth
is_known = (np.random.default_rng(0).random(picture.size) < 0.3) & (
    np.arange(picture.size) // side % 24 > 2
)
line = sp.diags_array([np.append(-np.ones(side - 1), 0), np.ones(side - 1)], offsets=[0, 1])
across, down = sp.kron(sp.eye_array(side), line, "csr"), sp.kron(line, sp.eye_array(side), "csr")
gradient = sp.vstack([across, down], "csr")


def slopes(u):
    """The variation at each pixel, rounded off at 0.05, and the unit normal."""
    both = (gradient @ u).reshape(2, -1)
    size = np.sqrt(np.sum(both**2, axis=0) + 0.05**2)
    return size, both / size


def variation(u):
    size, normal = slopes(u)
    return size.sum(), gradient.T @ normal.ravel()


def hessian(u):
    size, (a, b) = slopes(u)
    blocks = [[1 - a * a, -a * b], [-a * b, 1 - b * b]]
    return (
        gradient.T
        @ sp.block_array([[sp.diags_array(w / size) for w in row] for row in blocks])
        @ gradient
    )


# Equal bounds hold the known pixels.
bounds = Bounds(np.where(is_known, picture, -np.inf), np.where(is_known, picture, np.inf))
result = lo.minimize(variation, picture * is_known, jac=True, hess=hessian, bounds=bounds)
print(result)

figure, axes = plt.subplots(1, 2, figsize=(8, 4.2), layout="constrained")
for panel, title, u in zip(
    axes, ("Known", "Filled in"), (np.where(is_known, picture, np.nan), result.x), strict=True
):
    panel.imshow(u.reshape(side, side))
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("inpainting.png")
