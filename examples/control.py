"""Three problems with constraints: control of a semilinear PDE, a chain, and a way around discs.

Saves control.png.

Usage: python examples/control.py [size]
"""

import sys

import matplotlib.pyplot as plt

import largeopt as lo
from largeopt.problems import elliptic_control, hanging_chain, shortest_curve

size = int(sys.argv[1]) if len(sys.argv) > 1 else 200

problems = elliptic_control(size), hanging_chain(size), shortest_curve(size)
figure, panels = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
for axes, problem in zip(panels, problems, strict=True):
    result = lo.minimize(
        problem.fun_and_grad,
        problem.x0,
        jac=True,
        hess=problem.hess,
        bounds=problem.bounds,
        constraints=problem.constraints,
    )
    print(f"{problem.name}\n{result}\n")
    if problem is problems[0]:
        axes.imshow(result.x.reshape(2, size, size)[1], extent=(0, 1, 0, 1))  # the control
    else:
        axes.plot(*result.x.reshape(2, -1))
    axes.set(title=problem.name, aspect=1)
figure.savefig("control.png")
