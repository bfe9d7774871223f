import numpy as np
import pytest
import scipy.sparse as sp
import scipy.special
import skfem
from numpy.testing import assert_allclose
from skfem.models import laplace, mass

import largeopt as lo
from largeopt.gaussian import low_rank, matern
from tests.lsq.test_least_squares import opaque


def assembled(mesh, element=None):
    basis = skfem.Basis(mesh, element or mesh.elem())
    return mass.assemble(basis), laplace.assemble(basis)


def diagonal(prior, nodes):
    return np.array([(prior @ np.eye(1, prior.shape[0], k)[0])[k] for k in nodes])


class TestMatern:
    @pytest.mark.parametrize(
        ("mesh", "element"),
        [
            (skfem.MeshLine(np.linspace(0, 1, 50) ** 2), None),
            (skfem.MeshTri.init_lshaped().refined(3).refined(np.arange(40)), None),
            (skfem.MeshTri.init_circle(2), skfem.ElementTriP2()),
            (skfem.MeshTet().refined(2), None),
        ],
    )
    @pytest.mark.parametrize("length", [1e-3, 0.3])
    def test_the_variance_is_right_at_every_node(self, mesh, element, length):
        matrices = assembled(mesh, element)
        std, same = np.linspace(1, 2, n := matrices[0].shape[0]), np.eye(n)
        prior = lo.matern_prior(*matrices, length, std)
        b, root = prior @ same, prior.sqrt @ same
        assert_allclose(np.diag(b), std**2, rtol=1e-5)
        assert_allclose(root @ root.T, b, atol=1e-10)
        assert_allclose(prior.inverse @ b, same, atol=1e-5)

    @pytest.mark.parametrize("unit", [1.0, 1e6])
    def test_the_correlation_is_materns(self, unit):
        mesh = skfem.MeshTri().refined(7).scaled(unit)
        distances = np.hypot(*(mesh.p / unit - 0.5)) / 0.06
        row = lo.matern_prior(*assembled(mesh), 0.06 * unit) @ (distances == 0)
        near = (distances > 0) & (distances < 4)
        assert_allclose(
            row[near], (distances * scipy.special.k1(distances + 1e-300))[near], atol=0.02
        )

    def test_without_a_factor_the_variance_is_sampled(self, monkeypatch):
        monkeypatch.setattr(matern, "MOST_FLOPS", 0)
        mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 11)] * 3)
        prior = lo.matern_prior(*assembled(mesh), 0.1)
        assert np.std(np.sqrt(diagonal(prior, mesh.boundary_nodes()[::7])) - 1) < 0.07
        assert_allclose(prior.inverse @ (prior @ mesh.p[0]), mesh.p[0], atol=1e-8)

    def test_bad_input_is_named(self):
        m, k = assembled(skfem.MeshTri().refined(2))
        for call, cause in (
            ((k, m, 1.0), "Is it the stiffness"),
            ((m, -k, 1.0), "semidefinite"),
            ((m, k, 0), "length"),
            ((m, k, 1.0, [1, 2]), "std"),
            ((m[:3, :3], k, 1.0), "shape"),
        ):
            with pytest.raises(ValueError, match=cause):
                lo.matern_prior(*call)


class Linear:
    def __init__(self, refinements=3, m=20):
        rng = np.random.default_rng(0)
        self.prior = lo.matern_prior(*assembled(skfem.MeshTri().refined(refinements)), 0.3)
        n = self.n = self.prior.shape[0]
        self.h, self.values = 10 * rng.random((m, n)) ** 20, rng.normal(size=m)
        self.mean, b = np.linspace(0, 1, n), self.prior @ np.eye(n)
        gain = np.linalg.solve(self.h @ b @ self.h.T + np.eye(m), self.h @ b).T
        self.x = self.mean + gain @ (self.values - self.h @ self.mean)
        self.covariance = b - gain @ self.h @ b

    def fit(self, **given):
        given = {"jac": self.h, "prior": self.prior} | given
        return lo.least_squares(
            lambda x: self.h @ x - self.values, self.mean, posterior=True, **given
        )

    def by(self, solver):
        if solver == "fourdvar":
            seen = lo.Observation(0, self.values, self.h)
            return lo.fourdvar(None, self.mean, self.prior, seen, posterior=True).posterior
        if solver == "reduced":
            p = lo.ReducedProblem(
                lambda u, m: u - self.h @ m,
                lambda u, m: sp.eye_array(u.size),
                lambda u, m: -self.h,
                lambda u, m: (np.sum((u - self.values) ** 2) / 2, u - self.values, 0 * m),
                self.values,
                prior=self.prior,
                prior_mean=self.mean,
            )
            given = {"jac": True, "hessp": p.hessp, "precond": self.prior}
            return p.posterior(lo.minimize(p.fun_and_grad, self.mean, **given).x)
        given = {
            "dense": {},
            "operator": {"jac": opaque(self.h), "prior": opaque(self.prior.sqrt @ np.eye(self.n))},
            "differences": {"jac": "3-point"},
            "bounded": {"jac": sp.csr_array(self.h), "bounds": (-99, 99)},
            "bounded operator": {"jac": opaque(self.h), "bounds": (-99, 99)},
        }
        return self.fit(**given[solver]).posterior


@pytest.mark.parametrize(
    "solver",
    ["fourdvar", "reduced", "dense", "operator", "differences", "bounded", "bounded operator"],
)
def test_every_solver_gives_the_same_posterior(solver):
    twin = Linear()
    posterior, c = twin.by(solver), np.cos(np.arange(3 * twin.n)).reshape(3, -1)
    assert isinstance(posterior, lo.Posterior)
    assert_allclose(posterior.mean, twin.x, atol=1e-5)
    assert_allclose(posterior @ np.eye(twin.n), twin.covariance, atol=1e-6)
    assert_allclose(posterior.variances, np.diag(twin.covariance), atol=2e-6)
    assert_allclose(posterior.variance_of(c), np.diag(c @ twin.covariance @ c.T), rtol=1e-5)
    assert posterior.variance_of(c[0]) == pytest.approx(posterior.variance_of(opaque(c))[0])


def test_samples_have_the_covariance():
    twin = Linear()
    samples = twin.by("dense").samples(4000, seed=0)
    scale = np.sqrt(np.diag(twin.covariance))
    assert np.abs((samples.mean(axis=0) - twin.x) / scale).max() < 4 / 4000**0.5
    assert np.abs((np.cov(samples.T) - twin.covariance) / np.outer(scale, scale)).max() < 0.1


@pytest.mark.parametrize(
    "spectrum", [1e6 / np.arange(1, 3001) ** 4, np.full(3000, 5.0) * (np.arange(3000) < 40)]
)
def test_the_rank_follows_the_spectrum(spectrum):
    seen = lo.Observation(0, np.zeros(3000), sp.diags_array(spectrum**0.5))
    posterior = lo.fourdvar(None, np.zeros(3000), 1.0, seen, posterior=True).posterior
    assert posterior.rank == pytest.approx(np.count_nonzero(spectrum > 0.01), rel=0.1)
    excess = posterior.variances * (1 + spectrum) - 1
    assert -0.02 < excess.min() <= excess.max() < 0.02


@pytest.mark.parametrize(("m", "n", "noise"), [(100, 300, 1), (200, 1500, 0.01), (60, 30, 1e-5)])
def test_many_directions_of_like_information(m, n, noise):
    a = np.random.default_rng(0).normal(size=(m, n)) / noise
    posterior = lo.least_squares(
        lambda x: a @ x, np.zeros(n), a, prior=1.0, posterior=True
    ).posterior
    assert posterior.rank == min(m, n)
    left, values, _ = np.linalg.svd(a, full_matrices=False)
    assert_allclose(posterior.variance_of(a), left**2 @ (values**2 / (1 + values**2)), rtol=1e-6)


@pytest.mark.parametrize("rank", [None, 40])
def test_a_very_exact_observation_hides_no_other(rank):
    variances = np.append([1e-20, 1e-9], np.linspace(0.2, 0.3, 38))
    seen = lo.Observation(0, np.zeros(40), range(40), variances)
    found = lo.fourdvar(None, np.zeros(50), 1.0, seen, posterior=True, variance_rank=rank).posterior
    assert_allclose(found.variances[:40], variances / (1 + variances), rtol=1e-4)


def test_a_rank_that_has_no_room_is_warned_of(monkeypatch):
    monkeypatch.setattr(low_rank, "MOST_ROWS", 5)
    with pytest.warns(RuntimeWarning, match="too large"):
        lo.fourdvar(None, np.zeros(9), 1.0, lo.Observation(0, np.ones(9)), posterior=True)


def test_a_fit_with_a_prior_reports_its_own_residuals():
    twin = Linear()
    result = twin.fit(loss="huber", f_scale=0.01, standard_errors=[3])
    assert_allclose(result.fun, twin.h @ result.x - twin.values, atol=1e-12)
    misfit = scipy.special.huber(0.01, result.fun).sum()
    assert result.cost == pytest.approx(misfit + result.prior_cost)
    d = result.x - twin.mean
    assert result.prior_cost == pytest.approx(d @ (twin.prior.inverse @ d) / 2)
    assert result.standard_errors == result.posterior.std[3]
    with pytest.raises(ValueError, match="with bounds, prior must have an inverse"):
        twin.fit(prior=lo.sqrt_covariance(twin.n, 2), bounds=(0, 1))


def test_a_fit_without_a_prior():
    t, rng = np.linspace(0, 1, 30), np.random.default_rng(0)
    a, b = np.column_stack([t**0, t, t]), rng.normal(size=30)
    fit = lo.least_squares(lambda x: a @ x - b, np.zeros(3), a, posterior=True)
    covariance = np.polyfit(t, b, 1, cov=True)[1]
    assert_allclose(fit.posterior.variances, [covariance[1, 1], np.inf, np.inf])
    assert fit.posterior.variance_of([0, 1, 1]) == pytest.approx(covariance[0, 0])
    assert fit.posterior.variance_of([0, 1, 0]) == np.inf
    with pytest.raises(ValueError, match="do not determine"):
        fit.posterior.samples(1)
