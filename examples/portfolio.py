"""A long-only portfolio with a factor model of risk: a sparse QP. Saves portfolio.png.

Usage: python examples/portfolio.py [assets]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import largeopt as lo

assets, factors = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000, 20
rng = np.random.default_rng(0)
returns, own_risk = rng.normal(0.05, 0.02, assets), rng.uniform(0.05, 0.5, assets)
loadings = sp.random_array((factors, assets), density=0.2, rng=rng)

# The exposures e = loadings·x are columns of their own, so the covariance is never formed.
sides = np.append(np.zeros(factors), 1.0)
program = lo.Program(
    c=np.append(-returns, np.zeros(factors)),
    A=sp.block_array([[loadings, -sp.eye_array(factors)], [np.ones((1, assets)), None]]),
    row_lower=sides,
    row_upper=sides,
    lower=np.append(np.zeros(assets), np.full(factors, -np.inf)),
    Q=sp.diags_array(np.append(own_risk, np.ones(factors))),
)
result = lo.solve(program)
print(result)
print(f"{np.count_nonzero(result.x[:assets] > 1e-5)} of {assets} assets are held")

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
weights = result.x[:assets]
axes.plot(own_risk, returns, ".", color="0.8", markersize=2)
axes.scatter(own_risk, returns, 100 * weights / weights.max(), zorder=2)
axes.set(xlabel="own risk", ylabel="return", title="The assets, by how much of each is held")
figure.savefig("portfolio.png")
