"""A scan from 20 angles, with total variation and with plain smoothing. Saves tomography.png.

Usage: python examples/tomography.py [pixels along a side]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import largeopt as lo

side, angles = int(sys.argv[1]) if len(sys.argv) > 1 else 128, 20
x, y = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)

# Density, centre and half axes of each ellipse.
ORGANS = (
    (1.0, 0, 0, 0.7, 0.9),
    (-0.7, 0, 0, 0.62, 0.82),
    (-0.3, -0.25, 0, 0.14, 0.38),
    (-0.3, 0.25, 0.05, 0.12, 0.3),
    (0.3, 0, -0.5, 0.2, 0.16),
    (0.5, 0.05, 0.55, 0.07, 0.07),
)
truth = sum(d * (np.hypot((x - a) / p, (y - b) / q) < 1) for d, a, b, p, q in ORGANS)


def projection(angle):
    """Each pixel is shared between the two nearest cells of the detector."""
    place = np.ravel(x * np.cos(angle) + y * np.sin(angle) + 1.5) * side / 2
    cell, pixel = place.astype(int), np.arange(place.size)
    shares = np.append(1 + cell - place, place - cell) * 2 / side
    return sp.csr_array((shares, (np.append(cell, cell + 1), np.tile(pixel, 2))))


scan = sp.vstack([projection(np.pi * k / angles) for k in range(angles)], "csr")
noise = np.random.default_rng(0).normal(0, 0.01, scan.shape[0])
seen = scan @ truth.ravel() + noise


def residuals(picture):
    return scan @ picture.ravel() - seen


start, size = np.zeros_like(truth), np.linalg.norm(noise)
smooth = lo.least_squares(residuals, start, scan, noise_level=size)
result = lo.least_squares(
    residuals, start, scan, (0, np.inf), penalty=lo.TotalVariation(truth.shape), noise=size
)
print(result, f"\n    weight: {result.weight:.3g}")

figure, axes = plt.subplots(1, 3, figsize=(10, 3.7), layout="constrained")
pictures = {"Truth": truth, "Stopped early": smooth.x, "Total variation": result.x}
for panel, (title, picture) in zip(axes, pictures.items(), strict=True):
    error = np.linalg.norm(picture - truth) / np.linalg.norm(truth)
    panel.imshow(picture, cmap="gray", vmin=0, vmax=1)
    panel.set(title=title + f", error {error:.0%}" * bool(error), xticks=[], yticks=[])
figure.savefig("tomography.png")
