"""Cameras and points from their pictures.

Usage: python examples/bundle_adjustment.py [a BAL file, or the number of points to make up]
"""

import sys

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
