"""Bratu's equation −Δu = λeᵘ on the unit square, as the minimum of its energy. Saves bratu.png.

Usage: python examples/bratu.py [unknowns along a side]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import largeopt as lo

side = int(sys.argv[1]) if len(sys.argv) > 1 else 500
line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
stiffness = sp.kronsum(line, line, format="csr")
weight = 6.0 / (side + 1) ** 2  # λh². There is no solution beyond λ ≈ 6.81.


def energy(u):
    diffusion, source = stiffness @ u, weight * np.exp(u)
    return u @ diffusion / 2 - source.sum(), diffusion - source


def hessian(u):
    return stiffness - sp.diags_array(weight * np.exp(u))


result = lo.minimize(energy, np.zeros(side**2), jac=True, hess=hessian, options={"disp": True})
print(f"\nThe peak of u is {result.x.max():.4f}.")

figure, axes = plt.subplots(figsize=(5, 4), layout="constrained")
figure.colorbar(axes.imshow(result.x.reshape(side, side), extent=(0, 1, 0, 1)), label="u")
figure.savefig("bratu.png")
