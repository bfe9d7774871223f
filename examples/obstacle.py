"""A membrane that is pushed up by an obstacle, and a bar twisted until parts of it yield.

Usage: python examples/obstacle.py [unknowns along a side]
"""

import sys

import numpy as np

import largeopt as lo

side = int(sys.argv[1]) if len(sys.argv) > 1 else 500

for problem in (lo.problems.obstacle(side), lo.problems.torsion(side)):
    result = lo.minimize(
        problem.fun_and_grad, problem.x0, jac=True, hess=problem.hess, bounds=problem.bounds
    )
    print(f"{problem.name}\n{result}")
    # The multipliers are the contact forces.
    print(f"The bounds hold {np.mean(result.bound_multipliers != 0):.1%} of the nodes.\n")
