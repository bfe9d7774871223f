"""A film over three poles, on a mesh that is split over MPI ranks. Saves tent.png.

Each rank owns a slab of the nodes. It assembles the triangles that touch them, and gives largeopt
its own entries of the gradient and its own rows of the Hessian.

Usage: mpiexec -n 3 python examples/tent.py [the rings of nodes]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.spatial import Delaunay

import largeopt as lo

comm = MPI.COMM_WORLD
rings = int(sys.argv[1]) if len(sys.argv) > 1 else 150

# The unknowns are the inner nodes from left to right. The rim comes last, and stays at zero.
circles = [
    k * np.exp(2j * np.pi * np.arange(6 * k) / (6 * k) + 1j * k) for k in range(1, rings + 1)
]
inner = np.sort(np.concatenate([[0], *circles[:-1]]))
nodes = np.append(inner, circles[-1]) / rings
points, n = np.column_stack([nodes.real, nodes.imag]), inner.size
mesh = Delaunay(points).simplices

first, last = (n * k // comm.size for k in (comm.rank, comm.rank + 1))
cells = mesh[((first <= mesh) & (mesh < last)).any(axis=1)]
is_counted = cells.min(axis=1) >= first  # A shared triangle's area belongs to the lower rank.
edges = points[cells[:, 1:]] - points[cells[:, :1]]
areas = np.abs(np.linalg.det(edges)) / 2
shapes = np.linalg.inv(edges) @ [[-1, 1, 0], [-1, 0, 1]]  # the gradients of the hat functions

# The ghosts are other ranks' nodes in these triangles. Each rank tells the owners which it needs.
ghosts = np.setdiff1d(cells[cells < n], np.arange(first, last))
ghosts = np.split(ghosts, np.searchsorted(ghosts, comm.allgather(last)[:-1]))
wanted = comm.alltoall(ghosts)
height = np.zeros(len(points))


def slopes(u):
    height[first:last] = u
    for indices, values in zip(ghosts, comm.alltoall([height[k] for k in wanted]), strict=True):
        height[indices] = values
    gradients = np.einsum("cij,cj->ci", shapes, height[cells])
    return np.einsum("ci,cij->cj", gradients, shapes), np.sqrt(1 + np.sum(gradients**2, axis=1))


def area(u):
    along, stretch = slopes(u)
    forces = np.bincount(cells.ravel(), (along * (areas / stretch)[:, None]).ravel(), len(points))
    return comm.allreduce(np.sum(areas * stretch, where=is_counted)), forces[first:last]


def own_rows(u):
    along, stretch = slopes(u)
    along /= stretch[:, None]
    blocks = shapes.transpose(0, 2, 1) @ shapes - along[:, :, None] * along[:, None, :]
    places = np.repeat(cells, 3, axis=1).ravel(), np.tile(cells, 3).ravel()
    entries = (blocks * (areas / stretch)[:, None, None]).ravel()
    return sp.csr_array((entries, places), (len(points),) * 2)[first:last, :n]


poles = 0.45 * np.exp(2j * np.pi * np.arange(3) / 3)
caps = np.max([0.35, 0.3, 0.25] - 3 * np.abs(nodes[first:last, None] - poles) ** 2, axis=1)
result = lo.minimize(
    area,
    np.zeros(last - first),
    jac=True,
    hess=own_rows,
    bounds=lo.Bounds(caps, np.inf),
    comm=comm,
    options={"disp": True},
)

slabs = comm.gather(result.x)
if comm.rank == 0:
    print(f"The area is {result.fun:.8f}.")
    height[:n] = np.concatenate(slabs)
    figure, axes = plt.subplots(figsize=(5, 4), layout="constrained")
    figure.colorbar(axes.tricontourf(*points.T, mesh, height, 20), label="height")
    for cut in np.cumsum([slab.size for slab in slabs[:-1]], dtype=int):
        axes.axvline(points[cut, 0], color="white", linestyle=":")
    axes.set(aspect="equal", title=f"{n:,} unknowns on {comm.size} ranks")
    figure.savefig("tent.png")
