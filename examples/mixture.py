"""EM for a Gaussian mixture, as block coordinate descent on its free energy. Saves mixture.png.

The free energy is Σ q (log q − log p), where q holds each sample's responsibilities and p is its
joint density with each component. The E step minimises it over q, which leaves minus the
log-likelihood. The M step minimises it over the components. So the likelihood never falls.

Usage: python examples/mixture.py [samples]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

import largeopt as lo
from largeopt.methods import BlockCoordinate

count, rng = int(sys.argv[1]) if len(sys.argv) > 1 else 2000, np.random.default_rng(0)
source = rng.choice(3, count, p=[0.5, 0.3, 0.2])
samples = rng.normal(np.take([-3, 0.5, 4], source), np.take([1, 0.6, 0.8], source))[:, None]

# x holds three rows for the components, and then a row of log q for each sample.
COMPONENTS, RESPONSIBILITIES = slice(9), slice(9, None)


def log_joint(x, at=samples):
    log_weights, means, log_widths = x[COMPONENTS].reshape(3, 3)
    distances = (at - means) / np.exp(log_widths)
    return log_softmax(log_weights) - log_widths - (distances**2 + np.log(2 * np.pi)) / 2


def free_energy(x):
    log_weights, means, log_widths = x[COMPONENTS].reshape(3, 3)
    log_q = log_softmax(x[RESPONSIBILITIES].reshape(-1, 3), axis=1)
    q, distances = np.exp(log_q), (samples - means) / np.exp(log_widths)
    terms = q * (log_q - log_joint(x))
    by_components = (
        softmax(log_weights) - q,
        -q * distances / np.exp(log_widths),
        q * (1 - distances**2),
    )
    by_log_q = terms - q * terms.sum(axis=1, keepdims=True)
    return terms.sum(), np.append(np.sum(by_components, axis=1), by_log_q)


def expectation(x):
    return log_softmax(log_joint(x), axis=1)


def maximisation(x):
    q = softmax(x[RESPONSIBILITIES].reshape(-1, 3), axis=1)
    means = (q * samples).sum(axis=0) / q.sum(axis=0)
    variances = (q * (samples - means) ** 2).sum(axis=0) / q.sum(axis=0)
    return np.log(q.mean(axis=0)), means, np.log(variances) / 2


likelihoods = []
result = lo.minimize(
    free_energy,
    np.append([0, 0, 0, -1, 0, 1, 0, 0, 0], np.zeros(3 * count)),
    jac=True,
    method=BlockCoordinate([RESPONSIBILITIES, COMPONENTS], [expectation, maximisation]),
    callback=lambda x: likelihoods.append(logsumexp(log_joint(x), axis=1).sum()),
)
print(result)

figure, (fit, rise) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
grid = np.linspace(-7, 7, 400)[:, None]
fit.hist(samples, bins=60, density=True, color="0.85")
fit.plot(grid, np.exp(log_joint(result.x, grid)))
fit.set(title="The samples and the three components")
rise.plot(likelihoods, ".-")
rise.set(title="Log-likelihood", xlabel="sweep")
figure.savefig("mixture.png")
