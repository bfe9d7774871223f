"""−Δu + 10u³ = 100 on the unit square, in strips of rows. Saves halo_exchange.png.

Each rank holds a strip of u. It swaps one row with each neighbour, and sums the energy with all.

Usage: mpiexec -n 3 python examples/halo_exchange.py [unknowns along a side]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI

import largeopt as lo

comm = MPI.COMM_WORLD
side = int(sys.argv[1]) if len(sys.argv) > 1 else 300
rows = len(np.array_split(range(side), comm.size)[comm.rank])
above = comm.rank - 1 if comm.rank > 0 else MPI.PROC_NULL
below = comm.rank + 1 if comm.rank < comm.size - 1 else MPI.PROC_NULL
area = 1 / (side + 1) ** 2


def stiffness(v):
    padded = np.pad(v.reshape(rows, side), 1)  # The boundary stays at zero.
    comm.Sendrecv(padded[1], above, recvbuf=padded[-1], source=below)
    comm.Sendrecv(padded[-2], below, recvbuf=padded[0], source=above)
    around = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    return 4 * v - around.ravel()


def energy(u):
    diffusion, cubic = stiffness(u), 10 * area * u**3
    own = np.sum(u * (diffusion / 2 + cubic / 4 - 100 * area))
    return comm.allreduce(own), diffusion + cubic - 100 * area


def hessp(u, p):
    return stiffness(p) + 30 * area * u**2 * p


result = lo.minimize(
    energy, np.zeros(rows * side), jac=True, hessp=hessp, comm=comm, options={"disp": True}
)
strips = comm.gather(result.x.reshape(rows, side))
if comm.rank == 0:
    print(f"The peak of u is {np.vstack(strips).max():.6f}.")
    figure, axes = plt.subplots(figsize=(5, 4), layout="constrained")
    figure.colorbar(axes.imshow(np.vstack(strips)), label="u")
    axes.hlines(np.cumsum([len(strip) for strip in strips[:-1]]), 0, side - 1, "white")
    figure.savefig("halo_exchange.png")
