"""Three problems with constraints: control of a semilinear PDE, a chain, and a way around discs.

Usage: python examples/control.py [size]
"""

import sys

import largeopt as lo
from largeopt.problems import elliptic_control, hanging_chain, shortest_curve

size = int(sys.argv[1]) if len(sys.argv) > 1 else 200

for problem in (elliptic_control(size), hanging_chain(size), shortest_curve(size)):
    result = lo.minimize(
        problem.fun_and_grad,
        problem.x0,
        jac=True,
        hess=problem.hess,
        bounds=problem.bounds,
        constraints=problem.constraints,
    )
    print(f"{problem.name}\n{result}\n")
