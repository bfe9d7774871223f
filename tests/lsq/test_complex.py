import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import largeopt as lo

RNG = np.random.default_rng(0)
A = RNG.normal(size=(12, 6)) + 1j * RNG.normal(size=(12, 6))
B = RNG.normal(size=12) + 1j * RNG.normal(size=12)
JACOBIANS = [A, lambda x: sp.csr_array(A), pylops.MatrixMult(A, dtype=complex), "2-point", "jax"]


@pytest.mark.parametrize("jac", [*JACOBIANS, aslinearoperator(A)])
def test_complex_unknowns(jac):
    fit = lo.least_squares(lambda x: A @ x.ravel() - B, np.zeros((2, 3), complex), jac)
    assert fit.success
    assert_allclose(fit.x.ravel(), np.linalg.lstsq(A, B)[0], atol=1e-6)
    assert_allclose(fit.fun, A @ fit.x.ravel() - B, atol=1e-12)
    assert_allclose(fit.jac @ np.full(6, 1j), 1j * A.sum(axis=1), atol=1e-6)
    assert fit.cost == pytest.approx(np.vdot(fit.fun, fit.fun).real / 2)


@pytest.mark.parametrize("jac", JACOBIANS)
def test_real_unknowns_with_complex_residuals(jac):
    fit = lo.least_squares(lambda x: A @ x - B, np.zeros(6), jac, standard_errors=True)
    a, b = np.vstack([A.real, A.imag]), np.append(B.real, B.imag)
    assert_allclose(fit.x, np.linalg.lstsq(a, b)[0], atol=1e-6)
    variances = np.diag(np.linalg.inv(a.T @ a)) * 2 * fit.cost / 18
    assert_allclose(fit.standard_errors, np.sqrt(variances), rtol=1e-5)


@pytest.mark.parametrize("jac", ["2-point", "jax"])
@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("prior", [None, 1e6])
def test_a_pattern_is_of_the_complex_entries(jac, kind, prior):
    given = {"jac_sparsity": sp.eye_array(12), "prior": prior}
    fit = lo.least_squares(lambda x: (1 + 2j) * (x - B), np.zeros(12, kind), jac, **given)
    assert_allclose(fit.x, B if kind is complex else B.real, atol=1e-6)


def test_real_residuals_of_complex_unknowns():
    truth = np.array([1 + 2j, -1j])
    fit = lo.least_squares(
        lambda x: np.abs(A[:, :2] @ x + B) ** 2 - np.abs(A[:, :2] @ truth + B) ** 2,
        truth + 0.3,
        lambda x: 2 * np.conj(A[:, :2] @ x + B)[:, None] * A[:, :2],
    )
    assert_allclose(fit.x, truth, atol=1e-7)


def test_a_loss_does_not_depend_on_the_phase():
    def fitted(phase):
        return lo.least_squares(
            lambda x: phase * (A @ x - B), np.zeros(6, complex), loss="huber", f_scale=0.3
        )

    assert_allclose(fitted(1).x, fitted(np.exp(0.7j)).x, atol=1e-5)


def test_an_undersampled_spectrum_gives_back_a_sparse_signal():
    truth = np.zeros(256, complex)
    truth[[9, 70, 200]] = 1j, -2, 1 + 1j
    seen = np.sort(np.random.default_rng(0).choice(256, 50, replace=False))
    scan = pylops.Restriction(256, seen, dtype=complex) @ pylops.signalprocessing.FFT(
        256, dtype=complex
    )
    fit = lo.least_squares(lambda x: scan @ (x - truth), 0 * truth, scan, penalty=lo.L1(1e-4))
    assert fit.success
    assert np.flatnonzero(fit.x).tolist() == [9, 70, 200]
    assert_allclose(fit.x, truth, atol=1e-3)


@pytest.mark.parametrize(
    ("given", "cause"), [({"bounds": (0, 1)}, "bounds"), ({"jac": "cs"}, "real")]
)
def test_what_complex_unknowns_cannot_have(given, cause):
    with pytest.raises(ValueError, match=cause):
        lo.least_squares(lambda x: A @ x - B, np.zeros(6, complex), **given)


@pytest.mark.parametrize("root", [0.3 * np.tri(8), lo.sqrt_covariance(8, 1.0)])
def test_both_parts_have_the_prior(root):
    rng, covariance = np.random.default_rng(0), root @ (root.T @ np.eye(8))
    a, c = rng.normal(size=(2, 5, 8)) + 1j * rng.normal(size=(2, 5, 8))
    fit = lo.least_squares(lambda x: a @ x - 1, np.zeros(8, complex), a, prior=root, posterior=True)
    gain = covariance @ a.conj().T @ np.linalg.inv(a @ covariance @ a.conj().T + np.eye(5))
    assert_allclose(fit.x, gain.sum(axis=1), atol=1e-6)
    variances = (1 + 1j) * np.diag(c @ (covariance - gain @ a @ covariance) @ c.conj().T).real
    assert_allclose(fit.posterior.variance_of(c), variances, 1e-6)
    assert_allclose(fit.posterior.variance_of(c[0]), variances[0], 1e-6)
