"""What `metric` does on a graded mesh, for −Δu + 10u³ = 20 assembled by scikit-fem.

The vector of partial derivatives depends on the sizes of the elements, and the function does not.
In the H¹ inner product, L-BFGS no longer sees the mesh. Saves finite_elements.png.

Usage: python examples/finite_elements.py [elements along a side]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.models.poisson import laplace, unit_load

import largeopt as lo

ticks = np.linspace(0, 1, 1 + (int(sys.argv[1]) if len(sys.argv) > 1 else 100)) ** 2
mesh = skfem.MeshTri.init_tensor(ticks, ticks)
basis = skfem.Basis(mesh, skfem.ElementTriP1())
inside = basis.complement_dofs(basis.get_dofs())
stiffness, areas = laplace.assemble(basis)[inside][:, inside], unit_load.assemble(basis)[inside]


def energy(u):
    diffusion = stiffness @ u
    return u @ diffusion / 2 + areas @ (2.5 * u**4 - 20 * u), diffusion + areas * (10 * u**3 - 20)


figure, (grid, rates) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
for name, metric in ("Euclidean", None), ("H¹", stiffness):
    result = lo.minimize(energy, np.zeros(inside.size), jac=True, metric=metric)
    print(f"{name}: {result.outcome} after {result.nit} iterations")
    rates.loglog(
        1 + result.history.nit, result.history.optimality / result.history.optimality[0], label=name
    )

u = basis.zeros()
u[inside] = result.x
grid.tripcolor(*mesh.p, mesh.t.T, u, edgecolors="k", linewidth=0.05)
grid.set(title="u on the graded mesh", aspect="equal")
rates.set(title="The gradient's norm", xlabel="iteration")
rates.legend()
figure.savefig("finite_elements.png")
