"""Methods racing down Rosenbrock's valley. Saves race.png.

Usage: python examples/race.py
"""

import matplotlib.pyplot as plt
import numpy as np

import largeopt as lo

valley = lo.problems.rosenbrock(2)
figure, (paths, errors) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
x, y = np.meshgrid(np.linspace(-1.6, 1.4, 300), np.linspace(-0.6, 1.7, 300))
paths.contour(x, y, np.log10(100 * (y - x**2) ** 2 + (1 - x) ** 2 + 0.01), colors="0.85")

for method in ("steepest", "cg", "lbfgs", "bfgs", "trust-sr1", "newton", "trust-exact"):
    options = {"return_all": True, "maxiter": 80}
    result = lo.minimize(
        valley.fun_and_grad, valley.x0, jac=True, hess=valley.hess, method=method, options=options
    )
    print(f"{method:>12}: {result.outcome} after {result.nit} steps and {result.nfev} evaluations")
    iterates = np.array(result.allvecs)
    paths.plot(*iterates.T, ".-", linewidth=1, markersize=4)
    errors.semilogy(np.linalg.norm(iterates - 1, axis=1).clip(1e-16), label=method)

paths.set(title="Paths", xlabel="x₁", ylabel="x₂")
errors.set(title="Distance from the minimum", xlabel="iteration")
errors.legend()
figure.savefig("race.png")
