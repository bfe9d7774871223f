"""A long-only portfolio with a factor model of risk: a sparse QP. The argument is the assets."""

import sys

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
