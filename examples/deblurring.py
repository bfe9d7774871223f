"""Two ways to keep the noise out of a deblurred picture: a penalty, or stopping in time.

Usage: python examples/deblurring.py [pixels along a side]
"""

import sys

import numpy as np

import largeopt as lo

side = int(sys.argv[1]) if len(sys.argv) > 1 else 500

for smoothing in (0.05, 0.0):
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
