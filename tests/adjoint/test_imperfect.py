"""4D-Var with model error, parameters, correlated and gross errors, and bounds."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import largeopt as lo
from tests.lsq.test_least_squares import opaque

each_method = pytest.mark.parametrize("method", ["lbfgs", "gauss-newton"])


def correlated(size, decay=0.6):
    return scipy.linalg.toeplitz(decay ** np.arange(size))


class Linear:
    """x ← Mx + Fp + error, seen at three times with correlated errors."""

    def __init__(self, n=8, steps=5):
        rng = np.random.default_rng(0)
        self.m, self.f = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(n, 2))
        self.background, self.root = rng.normal(size=n), rng.normal(size=(n, n + 2)) / 3
        self.errors = [rng.normal(size=(n, 3)) / 5 for _ in range(steps)]
        self.p, self.sqrt_p = np.array([0.3, 0.0]), np.array([0.5, 0.2])
        self.seen = [
            lo.Observation(
                t, [*rng.normal(size=2), np.nan, 1.0], rng.normal(size=(4, n)), correlated(4) / 4
            )
            for t in (steps, 0, 2)
        ]

    def model(self, kind="dp"):
        m, f = self.m, self.f
        if kind == "jax":
            return lo.Model(lambda t, x, p: m @ x + f @ p)
        return lo.Model(
            lambda t, x, p: m @ x + f @ p,
            (lambda t, x, dx, p, dp: m @ dx + f @ dp)
            if kind == "dp"
            else lambda t, x, dx, p: m @ dx,
            lambda t, x, a, p: (m.T @ a, f.T @ a),
        )

    def solve(self, kind="dp", **given):
        extras = {"model_error": self.errors, "parameters": self.p, "sqrt_p": self.sqrt_p}
        return lo.fourdvar(
            self.model(kind), self.background, self.root, self.seen, **extras | given
        )

    def smoothed(self):
        """Rauch, Tung and Striebel's smoother, on the state and the parameters together."""
        n, diagonal = self.background.size, scipy.linalg.block_diag
        step = np.block([[self.m, self.f], [np.zeros((2, n)), np.eye(2)]])
        mean = np.append(self.background, self.p)
        cov, filtered = diagonal(self.root @ self.root.T, np.diag(self.sqrt_p**2)), []
        for t, error in enumerate([*self.errors, 0 * self.root]):
            for seen in (seen for seen in self.seen if seen.time == t):
                kept = ~np.isnan(seen.values)
                h = np.hstack([seen.operator, np.zeros((4, 2))])[kept]
                gain = cov @ h.T @ np.linalg.inv(h @ cov @ h.T + seen.variance[kept][:, kept])
                mean = mean + gain @ (np.array(seen.values)[kept] - h @ mean)
                cov = cov - gain @ h @ cov
            ahead = step @ cov @ step.T + diagonal(error @ error.T, np.zeros((2, 2)))
            filtered.append((mean, cov, ahead))
            mean, cov = step @ mean, ahead
        found = [filtered[-1][:2]]
        for mean, cov, ahead in filtered[-2::-1]:
            gain, (later, spread) = cov @ step.T @ np.linalg.inv(ahead), found[0]
            found.insert(
                0, (mean + gain @ (later - step @ mean), cov + gain @ (spread - ahead) @ gain.T)
            )
        return found


@each_method
@pytest.mark.parametrize(("kind", "states"), [("dp", None), ("differences", 2), ("jax", None)])
def test_everything_together_gives_the_kalman_smoother(method, kind, states):
    twin = Linear()
    result = twin.solve(kind, method=method, max_states=states, trajectory=True, posterior=True)
    assert result.success
    for t, (mean, cov) in enumerate(smoothed := twin.smoothed()):
        assert_allclose(result.trajectory[t], mean[:-2], atol=1e-6)
        assert_allclose(result.posterior.at(t).mean, mean[:-2], atol=1e-6)
        assert_allclose(result.posterior.at(t).variances, np.diag(cov)[:-2], rtol=1e-6)
    mean, cov = smoothed[0]
    assert_allclose(result.parameters, mean[-2:], atol=1e-6)
    assert_allclose(result.posterior.parameters @ np.eye(2), cov[-2:, -2:], atol=1e-8)
    forced = result.trajectory[:-1] @ twin.m.T + twin.f @ result.parameters
    assert_allclose(result.model_errors, result.trajectory[1:] - forced, atol=1e-12)
    parts = ("background", "observation", "parameter", "model_error")
    assert sum(result[f"{part}_cost"] for part in parts) == pytest.approx(result.fun)
    assert result.posterior.rank == 9


def test_every_form_of_model_error_is_alike():
    twin, std = Linear(), np.linspace(0.1, 0.3, 8)
    forms = std, list(std), np.diag(std), sp.diags_array(std), opaque(np.diag(std)), [std] * 5
    first, *others = (twin.solve(model_error=form).x for form in (*forms, lambda t: std))
    assert_allclose(others, [first] * len(others), atol=1e-9)
    assert_allclose(twin.solve(model_error=[None] * 5).x, twin.solve(model_error=0).x, atol=1e-6)


def test_a_wrong_part_of_the_tangent_is_found():
    twin = Linear()
    step, tangent, adjoint = vars(twin.model()).values()
    wrong = lo.Model(step, lambda t, x, dx, p, dp: tangent(t, x, dx, p, 2 * dp), adjoint)
    assert lo.check_derivatives(twin.model(), twin.background, parameters=[1, 2])
    assert not lo.check_derivatives(wrong, twin.background, parameters=[1, 2])


@each_method
@pytest.mark.parametrize("loss", ["linear", "huber"])
@pytest.mark.parametrize(("size", "form"), [(40, opaque), (600, sp.csr_array), (600, opaque)])
@pytest.mark.slow
def test_correlated_and_gross_errors(method, loss, size, form):
    rng, r = np.random.default_rng(0), correlated(size) / 9
    h, values = rng.normal(size=(size, 5)), rng.normal(size=size)
    values[3], values[7] = 50, np.nan
    kept = ~np.isnan(values)
    white = np.linalg.inv(scipy.linalg.sqrtm(r[kept][:, kept])).real

    def cost(x):
        z = white @ (h @ x - values)[kept]
        rho = z**2 / 2 if loss == "linear" else scipy.special.huber(2.0, z)
        slope = z if loss == "linear" else np.clip(z, -2, 2)
        return x @ x / 2 + rho.sum(), x + h[kept].T @ white @ slope

    peer = scipy.optimize.minimize(cost, np.zeros(5), jac=True, tol=1e-12)
    seen = lo.Observation(0, values, h, form(np.where(r > 1e-17, r, 0)))
    result = lo.fourdvar(None, np.zeros(5), 1.0, seen, method=method, loss=loss, f_scale=2)
    assert result.success
    assert_allclose(result.x, peer.x, atol=1e-6)


def plume(n=60, unit=1.0):
    """A bump that drifts, seen with noise where it is nearly nothing."""

    def step(t, x):
        assert t or x.min() >= 0
        return np.roll(x, 1)

    rng, stations = np.random.default_rng(0), np.arange(0, n, 3)
    model = lo.Model(step, lambda t, x, dx: np.roll(dx, 1), lambda t, x, a: np.roll(a, -1))
    truth = np.exp(-(((np.arange(n) - n / 2) / 4) ** 2))
    seen = [
        lo.Observation(
            t,
            unit * (np.roll(truth, t)[stations] + rng.normal(0, 0.1, stations.size)),
            stations,
            (0.1 * unit) ** 2,
        )
        for t in (1, 3)
    ]
    return model, np.full(n, -0.01 * unit), seen


@each_method
@pytest.mark.parametrize("unit", [1.0, 1e-9])
@pytest.mark.parametrize("kind", ["gaussian", "diffusion", "diagonal"])
def test_bounds_give_the_constrained_minimum(method, kind, unit):
    model, background, seen = plume(unit=unit)
    root = np.eye(60) / 2
    if kind != "diagonal":
        root = lo.sqrt_covariance(60, 3, 0.5, kind=kind, periodic=True) @ np.eye(60)
    result = lo.fourdvar(
        model, background, opaque(unit * root), seen, bounds=(0, 0.9 * unit), method=method
    )
    h = np.vstack([np.roll(root, each.time, axis=0)[each.operator] for each in seen]) / 0.1
    d = np.concatenate([each.values / unit + 0.01 for each in seen]) / 0.1
    qp = lo.Program(-h.T @ d, root, 0.01, 0.91, None, None, Q=np.eye(60) + h.T @ h)
    peer = root @ lo.solve(qp, options={"tol": 1e-11}).x - 0.01
    assert result.success
    assert (result.x.min(), result.x.max()) == (0, 0.9 * unit)
    assert_allclose(result.x / unit, peer, atol=2e-5)
    assert (result.bound_multipliers[result.x == 0] >= -1e-6 / unit).all()


def test_bounds_out_of_reach_are_infeasible():
    seen = lo.Observation(0, [1.0, 1.0])
    assert lo.fourdvar(None, [-1, -1], [[1], [-1]], seen, bounds=(0, None)).outcome == "infeasible"
    with pytest.raises(ValueError, match="cannot move"):
        lo.fourdvar(None, [-1, -1], [1, 0], seen, bounds=(0, None))


@each_method
def test_all_of_it_carries_on_from_a_checkpoint(method, tmp_path):
    twin, given = Linear(), {"method": method, "bounds": (-0.2, 0.5), "loss": "soft_l1"}
    whole = twin.solve(**given)
    assert whole.success
    for done in (*range(3, whole.nit, whole.nit // 4), 10_000):
        part = twin.solve(**given, checkpoint=tmp_path / "run", options={"maxiter": done})
        assert part.nit == min(done, whole.nit)
    assert_array_equal(part.x, whole.x)
    with pytest.raises(lo.CheckpointError):
        twin.solve(method=method, checkpoint=tmp_path / "run")


@pytest.mark.parametrize(("b", "r"), [(1, 1), (1, 4), (4, 1)])
def test_diagnostics_tell_which_covariance_is_wrong(b, r):
    rng, n = np.random.default_rng(0), 20_000
    root = lo.sqrt_covariance(n, 8, periodic=True)
    values = b**0.5 * (root @ rng.normal(size=n)) + r**0.5 * rng.normal(size=n)
    values[0] = np.nan
    result = lo.fourdvar(None, np.zeros(n), root, lo.Observation(0, values), diagnostics=True)
    found = result.diagnostics
    assert_allclose(found.innovations[0], values)
    assert_allclose(found.residuals[0], values - result.x)
    assert found.count == n - 1
    assert (abs(found.chi_squared - 1) < 0.04) == (b == r == 1)
    assert (found.r_factor, found.b_factor) == pytest.approx((r, b), rel=0.4)
    assert (found.observation_variance, found.background_variance) == pytest.approx((r, b), rel=0.4)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"sqrt_p": None}, "go together"),
        ({"model_error": [np.eye(8)] * 2}, "none for step 2"),
        ({"model_error": np.eye(3)}, "model_error must have 8 rows"),
        ({"bounds": (1, 0)}, "crossed"),
        ({"loss": "tukey"}, "loss must be"),
    ],
)
def test_bad_arguments(given, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        Linear().solve(**given)


@pytest.mark.parametrize("r", [[[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[1, 0], [0, np.nan]]])
def test_a_bad_covariance_is_refused(r):
    with pytest.raises(ValueError, match="positive definite"):
        lo.fourdvar(None, [0, 0], 1, lo.Observation(0, [1, 2], None, r))


class TestFields:
    drift = lo.Model(
        lambda t, x: np.roll(x, 1, -1),
        lambda t, x, dx: np.roll(dx, 1, -1),
        lambda t, x, a: np.roll(a, -1, -1),
    )
    field = xr.DataArray(
        np.zeros((3, 4)),
        {"lat": [10.0, 20.0, 30.0], "lon": [0, 90, 180, 270]},
        name="ozone",
        attrs={"units": "ppb"},
    )

    def test_coordinates_go_in_and_come_out(self):
        stations = {"lat": ("station", [30.0, 10.0]), "lon": ("station", [90, 180])}
        seen = lo.Observation(1, xr.DataArray([2.0, 4.0], stations, "station"))
        std = xr.DataArray([2.0, 1.0, 1.0], {"lat": [30.0, 20.0, 10.0]})
        extras = {"trajectory": True, "posterior": True, "bounds": (None, 1.9 + 0 * self.field)}
        result = lo.fourdvar(self.drift, self.field, std, seen, **extras)
        expected = self.field.copy()
        expected.loc[30.0, 0], expected.loc[10.0, 90] = 1.6, 1.9
        xr.testing.assert_allclose(result.x, expected)
        assert (result.x.name, result.x.attrs) == ("ozone", {"units": "ppb"})
        assert result.trajectory.sel(time=1, lat=30, lon=90) == pytest.approx(1.6)
        assert result.posterior.variances.sel(lat=30, lon=0) == pytest.approx(0.8)
        assert result.posterior.samples(2).dims == ("sample", "lat", "lon")
        assert result.posterior.variance_of(expected.T == 1.6) == pytest.approx(0.8)
        assert "converged" in repr(pickle.loads(pickle.dumps(result)))

    def test_a_dataset_and_a_field_in_another_order(self):
        state = xr.Dataset({"u": self.field, "v": self.field + 1})
        values = (self.field + np.arange(4)).rename("v").T[::-1]
        result = lo.fourdvar(self.drift, state, 1.0, lo.Observation(0, values))
        assert_allclose(result.x.u, 0)
        assert_allclose(result.x.v, np.tile((1 + np.arange(4)) / 2, (3, 1)))
        assert "converged" in repr(result)

    def test_a_place_off_the_grid_is_refused(self):
        with pytest.raises(ValueError, match="not on the grid"):
            lo.fourdvar(
                None, self.field, 1, lo.Observation(0, self.field.assign_coords(lat=[1, 2, 3]))
            )
