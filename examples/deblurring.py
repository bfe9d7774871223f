"""Two ways to keep the noise out of a deblurred picture: a penalty, or stopping in time.

Saves deblurring.png.

Usage: python examples/deblurring.py [pixels along a side]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import largeopt as lo

side = int(sys.argv[1]) if len(sys.argv) > 1 else 500

figure, (first, *panels) = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for axes, smoothing in zip(panels, (0.05, 0.0), strict=True):
    problem = lo.problems.deblurring(side, smoothing)
    result = lo.least_squares(
        problem.residuals,
        problem.x0,
        problem.jac,
        bounds=(0, np.inf),
        noise_level=None if smoothing else problem.noise_level,
    )
    error = np.linalg.norm(result.x - problem.truth) / np.linalg.norm(problem.truth)
    print(f"{result}\nWith smoothing {smoothing}, the picture is off by {error:.1%}.\n")
    axes.imshow(result.x.reshape(side, side), cmap="gray", vmin=0, vmax=problem.truth.max())
    axes.set(title="With a penalty" if smoothing else "Stopped in time", xticks=[], yticks=[])

seen = -problem.residuals(np.zeros(side**2))[: side**2]  # A black picture predicts zeros.
first.imshow(seen.reshape(side, side), cmap="gray")
first.set(title="What the sensor saw", xticks=[], yticks=[])
figure.savefig("deblurring.png")
