"""Heats a block of steel towards 700 K but not past 650 K, from JAX functions alone, in SI units.

The heaters are inside, the faces are held at 300 K, and the conductivity falls with temperature.

Usage: python examples/heating.py [nodes along an edge]
"""

import sys

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import largeopt as lo

side = int(sys.argv[1]) if len(sys.argv) > 1 else 40
spacing, most_power = 0.1 / (side + 1), 1e8  # m, W/m³
across = np.linspace(-1, 1, side + 2)[1:-1]
a, b, c = np.meshgrid(across, across, across, indexing="ij")
wanted = 300 + 400 * np.exp(-(((a - 0.2) ** 2 + 2 * b**2 + c**2) ** 2) * 4)


def cost(x):
    temperature, power = x
    return jnp.mean((temperature - wanted) ** 2) + 100 * jnp.mean((power / most_power) ** 2)


def heat_balance(x):
    temperature, power = x
    t = jnp.pad(temperature, 1, constant_values=300.0)
    potential = 60 * t - 0.015 * t**2  # ∫k dT, for k = 60 − 0.03 T
    inner = slice(1, -1)
    flows = sum(jnp.roll(potential, k, axis) - potential for axis in range(3) for k in (1, -1))
    return flows[inner, inner, inner] / spacing**2 + power


x0 = np.stack([np.full(a.shape, 300.0), np.zeros(a.shape)])
lower, upper = np.reshape([[-np.inf, 0], [650, most_power]], (2, 2, 1, 1, 1))
result = lo.minimize(
    cost,
    x0,
    jac="jax",
    bounds=lo.Bounds(lower, upper),
    constraints=lo.NonlinearConstraint(heat_balance, 0, 0, jac="jax"),
)
print(result)

figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
fields = {"Wanted (K)": wanted, "Reached (K)": result.x[0], "Heating (MW/m³)": result.x[1] / 1e6}
for ax, (title, field) in zip(axes, fields.items(), strict=True):
    limits = {"vmin": 300, "vmax": 700} if "K" in title else {}
    image = ax.imshow(field[:, :, side // 2].T, extent=(0, 100, 0, 100), cmap="inferno", **limits)
    ax.set(title=title, xlabel="mm")
    figure.colorbar(image)
figure.savefig("heating.png", dpi=90)
