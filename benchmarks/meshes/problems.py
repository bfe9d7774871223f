"""Energies on unstructured or shaken meshes, in SI units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.spatial import Delaunay
from skfem.helpers import dd, ddot, dot, grad, trace

import largeopt as lo

STEEL, RUBBER = (210e9, 0.3), (5e6, 0.4)  # Young's modulus in Pa, and Poisson's ratio


@dataclass(frozen=True)
class Energy:
    fun_and_grad: Callable[[Any], tuple[float, Any]]
    hess: Callable[[Any], Any]
    near_null: Any  # the true vectors, which only the peer is given
    block_size: int = 1
    is_quadratic: bool = False
    hessp: Callable[[Any, Any], Any] | None = None
    in_jax: Callable[[Any], Any] | None = None

    @property
    def x0(self) -> Any:
        return np.zeros(len(self.near_null))


def _quadratic(stiffness: Any, load: Any, near_null: Any, block_size: int = 1) -> Energy:
    def fun_and_grad(u: Any) -> tuple[float, Any]:
        force = stiffness @ u
        return np.einsum("i,i", u, force / 2 - load), force - load

    return Energy(fun_and_grad, lambda _: stiffness, near_null, block_size, is_quadratic=True)


def _shaken(ticks: list[Any], amount: float) -> Any:
    """The nodes of a grid, moved at random within the faces that they lie on."""
    points = np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(-1, len(ticks))
    spacing = np.array([line[1] - line[0] for line in ticks])
    inside = (points > 0) & (points < points.max(axis=0))
    return points + inside * amount * spacing * np.random.default_rng(0).uniform(
        -1, 1, points.shape
    )


def square(side: int) -> Any:
    """The Delaunay triangles of shaken points in the unit square."""
    points = _shaken([np.linspace(0, 1, side + 1)] * 2, 0.3)
    return skfem.MeshTri(points.T.copy(), Delaunay(points).simplices.T.copy())


def beam(side: int) -> Any:
    """Shaken tetrahedra in a bar of 1 m by 0.2 m by 0.2 m."""
    ticks = [np.linspace(0, 1, 5 * side + 1), *[np.linspace(0, 0.2, side + 1)] * 2]
    mesh = skfem.MeshTet.init_tensor(*ticks)
    points = np.empty_like(mesh.p.T)
    points[np.lexsort(mesh.p[::-1])] = _shaken(ticks, 0.15)
    return skfem.MeshTet(points.T.copy(), mesh.t)


class LinearElements:
    """Vectorised assembly on simplices, with the `fixed` nodes left out."""

    def __init__(self, mesh: Any, fixed: Any) -> None:
        self.points, self.size = mesh.p.T[~fixed], np.count_nonzero(~fixed)
        corners = mesh.p.T[mesh.t.T]
        edges = corners[:, 1:] - corners[:, :1]
        slopes = np.linalg.inv(edges).transpose(0, 2, 1)
        self.slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
        self.volumes = abs(np.linalg.det(edges)) / (2 if len(mesh.p) == 2 else 6)
        self.cells = np.where(fixed, self.size, np.cumsum(~fixed) - 1)[mesh.t.T]
        self.masses = self.summed(np.outer(self.volumes, np.ones(len(mesh.t))) / len(mesh.t))

    def gradients(self, u: Any) -> Any:
        return np.einsum("eid,ei->ed", self.slopes, np.append(u, 0.0)[self.cells])

    def summed(self, at_corners: Any) -> Any:
        return np.bincount(self.cells.ravel(), at_corners.ravel(), self.size + 1)[:-1]

    def divergence(self, flux: Any) -> Any:
        return self.summed(np.einsum("eid,ed->ei", self.slopes, self.volumes[:, None] * flux))

    @cached_property
    def _pattern(self) -> tuple[Any, Any, Any]:
        n, i, j = self.size, self.cells[:, :, None], self.cells[:, None, :]
        pairs, places = np.unique(
            np.where((i < n) & (j < n), i * n + j, n * n), return_inverse=True
        )
        starts = np.searchsorted(pairs, n * np.arange(n + 1))
        return places.ravel(), (pairs[:-1] % n).astype(np.int32), starts.astype(np.int32)

    def matrix(self, local: Callable[[int, int], Any], fields: int = 1) -> Any:
        """`local(a, b)` gives each element's couplings between the fields a and b."""
        places, columns, starts = self._pattern
        blocks = np.empty((columns.size, fields, fields))
        for a, b in np.ndindex(fields, fields):
            weighted = self.volumes[:, None, None] * local(a, b)
            blocks[:, a, b] = np.bincount(places, weighted.ravel())[:-1]
        return sp.bsr_array((blocks, columns, starts)).tocsr()


def _outer(a: Any, b: Any) -> Any:
    return a[:, :, None] * b[:, None, :]


def _cantilever(side: int, material: tuple[float, float], weight: float) -> Energy:
    """A neo-Hookean bar that is clamped at one end, and has this weight in N/m³."""
    mesh, (young, poisson) = beam(side), material
    fe = LinearElements(mesh, mesh.p[0] == 0)
    mu, lam = young / (2 + 2 * poisson), young * poisson / (1 + poisson) / (1 - 2 * poisson)
    load = np.outer(fe.masses, [0, 0, -weight]).ravel()

    def deformation(u: Any) -> tuple[Any, Any, Any]:
        """F, F⁻ᵀ and log det F."""
        f = np.eye(3) + np.stack([fe.gradients(u[a::3]) for a in range(3)], axis=1)
        cofactors = np.cross(f[:, [1, 2, 0]], f[:, [2, 0, 1]])
        det = np.einsum("ed,ed->e", f[:, 0], cofactors[:, 0])
        with np.errstate(invalid="ignore"):
            return f, cofactors / det[:, None, None], np.log(det)

    def fun_and_grad(u: Any) -> tuple[float, Any]:
        f, inverse, log = deformation(u)
        density = mu / 2 * (np.einsum("ead,ead->e", f, f) - 3) - mu * log + lam / 2 * log**2
        stress = mu * f + (lam * log - mu)[:, None, None] * inverse
        force = np.stack([fe.divergence(stress[:, a]) for a in range(3)], axis=1).ravel()
        return np.sum(fe.volumes * density) - np.sum(load * u), force - load

    def hess(u: Any) -> Any:
        _, inverse, log = deformation(u)
        h = np.einsum("ead,eid->aei", inverse, fe.slopes)
        laplacian = mu * np.einsum("eid,ejd->eij", fe.slopes, fe.slopes)

        def local(a: int, b: int) -> Any:
            crossed = _outer((mu - lam * log)[:, None] * h[b], h[a]) + _outer(lam * h[a], h[b])
            return crossed + laplacian if a == b else crossed

        return fe.matrix(local, 3)

    return Energy(fun_and_grad, hess, lo.rigid_body_modes(fe.points), block_size=3)


def elasticity(side: int = 15) -> Energy:
    bar = _cantilever(side, STEEL, 7850 * 9.81)
    stiffness, load = bar.hess(bar.x0), -bar.fun_and_grad(bar.x0)[1]
    return _quadratic(stiffness, load, bar.near_null, block_size=3)


def neo_hookean(side: int = 15) -> Energy:
    return _cantilever(side, RUBBER, 1100 * 9.81)


def p_laplacian(side: int = 400, p: float = 3.0) -> Energy:
    """∫ (10⁻⁴ + |∇u|²)^(p/2) / p − u."""
    mesh = square(side)
    fe = LinearElements(mesh, np.isin(np.arange(mesh.nvertices), mesh.boundary_nodes()))

    def state(u: Any) -> tuple[Any, Any, Any]:
        slope = fe.gradients(u)
        square = 1e-4 + np.einsum("ed,ed->e", slope, slope)
        return slope, square, square ** (p / 2 - 1)

    def fun_and_grad(u: Any) -> tuple[float, Any]:
        slope, square, conductivity = state(u)
        energy = np.sum(fe.volumes * square * conductivity) / p - np.sum(fe.masses * u)
        return energy, fe.divergence(conductivity[:, None] * slope) - fe.masses

    def hess(u: Any) -> Any:
        slope, square, conductivity = state(u)
        along = np.einsum("eid,ed->ei", fe.slopes, slope)
        local = np.einsum("eid,ejd->eij", fe.slopes, fe.slopes)
        local += _outer(((p - 2) / square)[:, None] * along, along)
        return fe.matrix(lambda *_: conductivity[:, None, None] * local)

    def hessp(u: Any, v: Any) -> Any:
        (slope, square, conductivity), change = state(u), fe.gradients(v)
        along = (p - 2) * np.einsum("ed,ed->e", slope, change) / square
        return fe.divergence(conductivity[:, None] * (change + along[:, None] * slope))

    def in_jax(u: Any) -> Any:
        import jax.numpy as jnp

        slope = jnp.sum(fe.slopes * jnp.append(u, 0.0)[fe.cells][:, :, None], axis=1)
        return fe.volumes @ (1e-4 + jnp.sum(slope**2, axis=1)) ** (p / 2) / p - fe.masses @ u

    return Energy(fun_and_grad, hess, np.ones((fe.size, 1)), hessp=hessp, in_jax=in_jax)


def _assembled(basis: Any, form: Any, load: float, near_null: Any) -> Energy:
    free = basis.complement_dofs(basis.get_dofs())
    stiffness = sp.csr_array(skfem.BilinearForm(form).assemble(basis)[free][:, free])
    loads = skfem.LinearForm(lambda v, _: load * v).assemble(basis)
    return _quadratic(stiffness, loads[free], near_null[free])


def jumps(side: int = 200) -> Energy:
    """Heat in quadratic elements, on a chequerboard of 400 and 0.004 W/(m·K)."""
    basis = skfem.Basis(mesh := square(side), skfem.ElementTriP2())
    is_black = np.floor(5 * mesh.p[:, mesh.t].mean(axis=1)).sum(axis=0) % 2
    conductivity = np.where(is_black, 400, 0.004)[:, None]
    ones = np.ones((basis.N, 1))
    return _assembled(basis, lambda u, v, _: conductivity * dot(grad(u), grad(v)), 100.0, ones)


def anisotropic(side: int = 400) -> Energy:
    """Heat in fibres at 30°, which conduct a thousand times better along than across."""
    basis, fibre = skfem.Basis(square(side), skfem.ElementTriP1()), np.array([3**0.5, 1]) / 2

    def form(u: Any, v: Any, _: Any) -> Any:
        along = [np.einsum("d,d...", fibre, grad(w)) for w in (u, v)]
        return 0.1 * dot(grad(u), grad(v)) + 99.9 * along[0] * along[1]

    return _assembled(basis, form, 1e3, np.ones((basis.N, 1)))


def plate(side: int = 170) -> Energy:
    """A clamped steel plate of 10 mm under 1 kPa, in Morley's elements."""
    basis, (young, poisson) = skfem.Basis(square(side), skfem.ElementTriMorley()), STEEL
    rigidity = young * 0.01**3 / (12 * (1 - poisson**2))

    def form(u: Any, v: Any, _: Any) -> Any:
        bending = (1 - poisson) * ddot(dd(u), dd(v)) + poisson * trace(dd(u)) * trace(dd(v))
        return rigidity * bending

    planes = [lambda x: 1 + 0 * x[0], lambda x: x[0], lambda x: x[1]]
    return _assembled(basis, form, 1e3, np.column_stack([basis.project(f) for f in planes]))
