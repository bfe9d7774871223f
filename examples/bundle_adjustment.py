"""Cameras and points from their pictures. Saves bundle_adjustment.png.

Usage: python examples/bundle_adjustment.py [a BAL file, or the number of points to make up]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import largeopt as lo

source = sys.argv[1] if len(sys.argv) > 1 else "5000"
scene = (
    lo.problems.bundle_adjustment(int(source))
    if source.isdecimal()
    else lo.problems.read_bal(source)
)

result = lo.least_squares(scene.residuals, scene.x0, scene.jac, verbose=2)
before, after = (np.sqrt(np.mean(r**2)) for r in (scene.residuals(scene.x0), result.fun))
print(f"\nThe typical error fell from {before:.2f} pixels to {after:.2f}.")

figure, panels = plt.subplots(1, 2, figsize=(8, 4), sharex=True, sharey=True, layout="constrained")
for axes, title, r in zip(
    panels, ("Before", "After"), (scene.residuals(scene.x0), result.fun), strict=True
):
    axes.plot(*r.reshape(-1, 2).T, ".", markersize=1)
    axes.set(title=f"{title}: each sighting's error in pixels", aspect=1)
figure.savefig("bundle_adjustment.png")
