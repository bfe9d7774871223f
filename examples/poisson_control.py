"""Control of Poisson's equation through operators alone, by MINRES. Saves poisson_control.png.

min ½‖y − ŷ‖² + ½α‖u‖² with Ky = Mu. The Schur complement of its KKT matrix is close to
(K + M/√α) M⁻¹ (K + M/√α), whatever the mesh and α (Pearson and Wathen 2012).

Usage: python examples/poisson_control.py [unknowns along a side]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pyamg
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

import largeopt as lo


def solve(side, alpha=1e-3):
    n, mass, stiffness = (
        side**2,
        (side + 1.0) ** -2,
        pyamg.gallery.poisson((side, side), format="csr"),
    )
    wave = np.sin(np.pi * np.arange(1, side + 1) / (side + 1))
    target = np.append(np.outer(wave, wave**3), np.zeros(n))
    weights = mass * np.repeat([1.0, alpha], n)

    def cost(x):
        gradient = weights * (x - target)
        return np.sum(gradient * (x - target)) / 2, gradient

    state = LinearOperator(
        (n, 2 * n),
        matvec=lambda x: stiffness @ x[:n] - mass * x[n:],
        rmatvec=lambda v: np.append(stiffness @ v, -mass * v),
        dtype=float,
    )
    flat = sp.csr_array((2 * n, 2 * n))
    equation = NonlinearConstraint(state.matvec, 0, 0, jac=lambda x: state, hess=lambda x, v: flat)

    shifted = sp.csr_array(stiffness + mass / alpha**0.5 * sp.eye_array(n))
    multigrid = pyamg.ruge_stuben_solver(shifted)

    def cycles(v):
        return multigrid.solve(v, maxiter=2, tol=0.0)

    schur = LinearOperator((n, n), lambda v: cycles(mass * cycles(v)), dtype=float)
    return lo.minimize(
        cost,
        np.zeros(2 * n),
        jac=True,
        hessp=lambda x, p: weights * p,
        constraints=equation,
        precond=(sp.diags_array(1 / weights), schur),
    )


if __name__ == "__main__":
    side = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    result = solve(side)
    print(result)
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
    fields = result.x.reshape(2, side, side)
    for axes, title, field in zip(panels, ("The state y", "The control u"), fields, strict=True):
        figure.colorbar(axes.imshow(field, extent=(0, 1, 0, 1)))
        axes.set_title(title)
    figure.savefig("poisson_control.png")
