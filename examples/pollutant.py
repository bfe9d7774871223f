"""Where does it come from, and how sure are we? Saves pollutant.png. Needs scikit-fem.

A source eᵐ feeds −∇·(κ∇u) + wind·∇u + u = eᵐ in a lake with an island, and 60 buoys measure u.

Usage: python examples/pollutant.py [about the square root of the number of nodes]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
import skfem
from scipy.spatial import Delaunay, KDTree
from skfem.models import laplace, mass

import largeopt as lo

DIFFUSION, NOISE, LENGTH, ISLAND = 0.02, 0.02, 0.2, 0.3


def sunflower(count, turn=0.0):
    """Points that fill the lake evenly, in no rows."""
    k = np.arange(count)
    radius, angle = np.sqrt(ISLAND**2 + (1 - ISLAND**2) * (k + 0.5) / count), turn + 2.399963 * k
    return radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def lake(side):
    shores = [
        r * np.exp(2j * np.pi * np.linspace(0, 1, int(3 * r * side), False))
        for r in (ISLAND - 0.8 / side, 1 + 0.8 / side)
    ]
    points = np.vstack(
        [sunflower(side * side), *(np.column_stack([z.real, z.imag]) for z in shores)]
    )
    triangles = Delaunay(points).simplices
    on_island = np.hypot(*points[triangles].mean(axis=1).T) < ISLAND - 0.8 / side
    return skfem.MeshTri(points.T.copy(), triangles[~on_island].T.copy())


@skfem.BilinearForm
def current(u, v, w):
    """It circles the island."""
    return (w.x[0] * u.grad[1] - w.x[1] * u.grad[0]) * v / 2


def locate(side):
    """The mesh, the buoys, the true m, the result and the posterior."""
    basis = skfem.Basis(mesh := lake(side), skfem.ElementTriP1())
    m, k = mass.assemble(basis), laplace.assemble(basis)
    transport, volumes = DIFFUSION * k + current.assemble(basis) + m, m @ np.ones(basis.N)
    buoys = KDTree(mesh.p.T).query(sunflower(60, turn=1.0))[1]
    del basis

    def cost(u, _):
        misfit = (u[buoys] - seen) / NOISE
        return misfit @ misfit / 2, np.bincount(buoys, misfit / NOISE, u.size), np.zeros(u.size)

    prior = lo.matern_prior(m, k, LENGTH, std=1.0)
    problem = lo.ReducedProblem(
        lambda u, m: transport @ u - volumes * np.exp(m),
        lambda u, m: transport,
        lambda u, m: sp.diags_array(-volumes * np.exp(m)),
        cost,
        np.zeros(volumes.size),
        prior=prior,
        prior_mean=-1.0,
    )
    x, y = mesh.p
    truth = 2.5 * np.exp(-15 * ((x - 0.5) ** 2 + (y - 0.4) ** 2)) - 1
    truth += 1.5 * np.exp(-15 * ((x + 0.6) ** 2 + (y + 0.2) ** 2))
    seen = np.zeros(buoys.size)
    seen += problem.state(truth)[buoys] + np.random.default_rng(0).normal(0, NOISE, buoys.size)

    start = np.full(truth.size, -1.0)
    result = lo.minimize(
        problem.fun_and_grad, start, jac=True, hessp=problem.gauss_newton_hessp, precond=prior
    )
    return mesh, buoys, truth, result, problem.posterior(result.x)


if __name__ == "__main__":
    mesh, buoys, truth, result, posterior = locate(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
    print(result, f"\n      rank: {posterior.rank}")
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    figure.colorbar(axes[0].tripcolor(*mesh.p, mesh.t.T, truth, shading="gouraud"))
    axes[0].set(title="true log source", aspect="equal")
    for panel, what in zip(axes[1:], ("mean", "std"), strict=True):
        lo.plot.posterior(posterior, what, points=mesh.p.T, triangles=mesh.t.T, ax=panel)
    axes[2].scatter(*mesh.p[:, buoys], color="white", s=6)
    figure.savefig("pollutant.png")
