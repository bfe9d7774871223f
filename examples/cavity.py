"""The flow in a square whose lid slides, from rest and the residual alone. Saves cavity.png.

Usage: python examples/cavity.py [cells along a side]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import largeopt as lo

# u on the vertical centre line and v on the horizontal one, at Re = 1000, at these of 128 cells.
# From tables I and II of Ghia, Ghia and Shin, J. Comput. Phys. 48 (1982).
GHIA_U = {
    7: -0.18109,
    8: -0.20196,
    9: -0.22220,
    13: -0.29730,
    22: -0.38289,
    36: -0.27805,
    58: -0.10648,
    64: -0.06080,
    79: 0.05702,
    94: 0.18719,
    109: 0.33304,
    122: 0.46604,
    123: 0.51117,
    124: 0.57492,
    125: 0.65928,
}
GHIA_V = {
    8: 0.27485,
    9: 0.29012,
    10: 0.30353,
    12: 0.32627,
    20: 0.37095,
    29: 0.33075,
    30: 0.32235,
    64: 0.02526,
    103: -0.31966,
    110: -0.42665,
    116: -0.51550,
    121: -0.39188,
    122: -0.33714,
    123: -0.27669,
    124: -0.21388,
}


def navier_stokes(fields, reynolds):
    """Central differences for the stream function ψ and the vorticity ω, with Thom's walls."""
    (psi, omega), residual = fields, fields.copy()
    h, mid = 1 / (len(psi) - 1), slice(1, -1)

    def laplacian(f):
        return (np.diff(f[:, mid], 2, axis=0) + np.diff(f[mid], 2, axis=1)) / h**2

    def gradient(f):
        return (f[2:, mid] - f[:-2, mid]) / (2 * h), (f[mid, 2:] - f[mid, :-2]) / (2 * h)

    (psi_x, psi_y), (omega_x, omega_y) = gradient(psi), gradient(omega)
    residual[0, mid, mid] = laplacian(psi) + omega[mid, mid]
    residual[1, mid, mid] = psi_y * omega_x - psi_x * omega_y - laplacian(omega) / reynolds
    residual[1, [0, -1]] += 2 * psi[[1, -2]] / h**2
    residual[1][mid, [0, -1]] += 2 * psi[mid, [1, -2]] / h**2 + [0, 2 / h]
    return residual


def centre_lines(psi):
    """u along x = ½ and v along y = ½."""
    cells = len(psi) - 1
    return np.gradient(psi[cells // 2], 1 / cells), -np.gradient(psi[:, cells // 2], 1 / cells)


if __name__ == "__main__":
    cells = int(sys.argv[1]) if len(sys.argv) > 1 else 128
    result = lo.root(navier_stokes, np.zeros((2, cells + 1, cells + 1)), args=(1000,))
    print(result)

    figure, (flow, lines) = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
    ticks, psi = np.linspace(0, 1, cells + 1), result.x[0]
    levels = [*np.linspace(-0.11, -0.01, 6), -1e-4, 1e-5, 1e-4, 5e-4, 1e-3]
    flow.contour(ticks, ticks, psi.T, levels, colors="black", linewidths=0.7, linestyles="solid")
    flow.set(aspect=1, title="Streamlines")
    for name, speeds, table in zip("uv", centre_lines(psi), (GHIA_U, GHIA_V), strict=True):
        lines.plot(ticks, speeds, label=name)
        lines.plot(np.array([*table]) / 128, [*table.values()], "k.")
    lines.set(title="Centre lines (dots: Ghia and others)")
    lines.legend()
    figure.savefig("cavity.png")
