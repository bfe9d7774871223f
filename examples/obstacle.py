"""A membrane that is pushed up by an obstacle, and a bar twisted until parts of it yield.

Saves obstacle.png.

Usage: python examples/obstacle.py [unknowns along a side]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import largeopt as lo

side = int(sys.argv[1]) if len(sys.argv) > 1 else 500

problems = lo.problems.obstacle(side), lo.problems.torsion(side)
figure, panels = plt.subplots(1, 2, figsize=(8, 4.2), layout="constrained")
for axes, problem in zip(panels, problems, strict=True):
    result = lo.minimize(
        problem.fun_and_grad, problem.x0, jac=True, hess=problem.hess, bounds=problem.bounds
    )
    print(f"{problem.name}\n{result}")
    # The multipliers are the contact forces.
    print(f"The bounds hold {np.mean(result.bound_multipliers != 0):.1%} of the nodes.\n")
    heights, is_held = (v.reshape(side, side) for v in (result.x, result.bound_multipliers != 0))
    axes.imshow(heights)
    axes.contour(is_held, [0.5], colors="white")
    axes.set(title=f"{problem.name}", xticks=[], yticks=[])
figure.savefig("obstacle.png")
