"""Six problems of Averick, Carter, Moré and Xue, "The MINPACK-2 test problem collection" (1992),
with their standard constants and starts.

They need only NumPy and SciPy, since TAO runs under another Python. Each is built for one strip of
the grid's rows: it takes the whole x, and gives that strip's share of f, g and the Hessian.
"""

from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

Array = np.ndarray


class Strip(NamedTuple):
    side: int
    rank: int = 0
    ranks: int = 1

    @property
    def rows(self) -> slice:
        return slice(*(self.side * k // self.ranks for k in (self.rank, self.rank + 1)))

    def own(self, fields: int = 1) -> slice:
        return slice(fields * self.side * self.rows.start, fields * self.side * self.rows.stop)


class Problem(NamedTuple):
    x0: Array
    fun_and_grad: Callable[[Array], tuple[float, Array]]
    hess: Callable[[Array], sp.csr_matrix]
    bounds: tuple[Array, Array] | None = None
    fields: int = 1


class Pattern:
    """Assembles rows that each have a value for one list of neighbours. Column −1 is absent."""

    def __init__(self, columns: Array, size: int) -> None:
        rows = np.broadcast_to(np.arange(len(columns))[:, None], columns.shape)
        places = np.arange(columns.size).reshape(columns.shape[::-1]).T
        inside = columns >= 0
        self.places = sp.csr_matrix(
            (places[inside], (rows[inside], columns[inside])), (len(columns), size)
        )

    def matrix(self, values: list[Array]) -> sp.csr_matrix:
        places = self.places
        entries = np.stack(values).ravel().take(places.data)
        return sp.csr_matrix((entries, places.indices, places.indptr), places.shape)


def _grid_pattern(strip: Strip, offsets: list[tuple[int, int]]) -> Pattern:
    side = strip.side
    framed = np.pad(np.arange(side * side).reshape(side, side), 1, constant_values=-1)
    columns = [framed[1 + i :, 1 + j :][strip.rows, :side].ravel() for i, j in offsets]
    return Pattern(np.column_stack(columns), side * side)


def _five_points(strip: Strip, across_rows: Array, along_rows: Array) -> sp.csr_matrix:
    """From the weights of the edges between rows, and of those within each row."""
    before, after, along = (
        np.repeat(weights[strip.rows], strip.side)
        for weights in (across_rows[:-1], across_rows[1:], along_rows)
    )
    pattern = _grid_pattern(strip, [(-1, 0), (0, -1), (0, 0), (0, 1), (1, 0)])
    return pattern.matrix([-before, -along, before + after + 2 * along, -along, -after])


def _laplacian(strip: Strip) -> sp.csr_matrix:
    return _five_points(strip, np.ones(strip.side + 1), np.ones(strip.side))


def _distance_to_boundary(strip: Strip) -> Array:
    nodes = np.arange(1, strip.side + 1) / (strip.side + 1)
    to_an_end = np.minimum(nodes, 1 - nodes)
    return np.minimum.outer(to_an_end[strip.rows], to_an_end).ravel()


def _quadratic(
    strip: Strip, stiffness: sp.csr_matrix, load: Array | float
) -> tuple[Callable[[Array], tuple[float, Array]], Callable[[Array], sp.csr_matrix]]:
    def fun_and_grad(v: Array) -> tuple[float, Array]:
        gradient = stiffness @ v - load
        return float(np.sum(v[strip.own()] * (gradient - load)) / 2), gradient

    return fun_and_grad, lambda _: stiffness


def torsion(strip: Strip, twist: float = 5.0) -> Problem:
    """∫ ½|∇v|² − cv, with |v| at most the distance to the boundary."""
    distance, load = _distance_to_boundary(strip), twist / (strip.side + 1) ** 2
    return Problem(distance, *_quadratic(strip, _laplacian(strip), load), (-distance, distance))


def journal_bearing(strip: Strip, eccentricity: float = 0.1, half_length: float = 10.0) -> Problem:
    """∫ ½(1 + ε cos ξ)³|∇v|² − ε sin ξ · v over (0, 2π) × (0, 2b), with v ≥ 0."""
    hx, hy = 2 * np.pi / (strip.side + 1), 2 * half_length / (strip.side + 1)
    angles = hx * np.arange(strip.side + 2)
    w = (1 + eccentricity * np.cos(angles)) ** 3  # A triangle takes the mean of its corners.
    across, along = (w[:-1] + w[1:]) / 2, (w[:-2] + 4 * w[1:-1] + w[2:]) / 6
    stiffness = _five_points(strip, across * hy / hx, along * hx / hy)
    sines = np.repeat(np.sin(angles[1:-1][strip.rows]), strip.side)
    functions = _quadratic(strip, stiffness, eccentricity * hx * hy * sines)
    bounds = np.zeros(sines.size), np.full(sines.size, np.inf)
    return Problem(np.maximum(sines, 0), *functions, bounds)


def combustion(strip: Strip, reaction: float = 5.0) -> Problem:
    """∫ ½|∇v|² − λ exp v."""
    stiffness, own, weight = _laplacian(strip), strip.own(), reaction / (strip.side + 1) ** 2
    diagonal = np.flatnonzero(stiffness.data > 0)

    def fun_and_grad(v: Array) -> tuple[float, Array]:
        diffusion, heat = stiffness @ v, weight * np.exp(v[own])
        return float(np.sum(v[own] * diffusion / 2 - heat)), diffusion - heat

    def hess(v: Array) -> sp.csr_matrix:
        entries = stiffness.data.copy()
        entries[diagonal] -= weight * np.exp(v[own])
        return sp.csr_matrix((entries, stiffness.indices, stiffness.indptr), stiffness.shape)

    x0 = reaction / (reaction + 1) * np.sqrt(_distance_to_boundary(strip))
    return Problem(x0, fun_and_grad, hess)


def _of_slopes(
    strip: Strip,
    frame: Array,
    x0: Array,
    density: Callable[[Array], tuple[Array, Array]],
    bend: Callable[[Array], tuple[Array, Array]],
    load: float = 0.0,
) -> Problem:
    """∫ ψ(t) + load·v by linear triangles, where t = |∇v|, with the boundary values of `frame`.

    Of t², `density` gives ψ and ψ′/t, and `bend` gives ψ′/t and (ψ′/t)′/t.
    """
    side, h, (first, last) = strip.side, 1 / (strip.side + 1), strip.rows.indices(strip.side)[:2]
    pattern = _grid_pattern(strip, [(-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (0, 0)])
    own_cells = slice(None if last == side else -1)

    def triangles(v: Array) -> list[tuple[Array, Array]]:
        frame[1:-1, 1:-1] = v.reshape(side, side)
        height = frame[first : last + 2] / h
        p, q = np.diff(height, axis=0), np.diff(height, axis=1)
        return [(p[:, :-1], q[:-1]), (p[:, 1:], q[1:])]

    def on_edges(lower: tuple[Array, ...], upper: tuple[Array, ...]) -> tuple[Array, Array]:
        return lower[0][:, 1:] + upper[0][:, :-1], lower[1][1:] + upper[1][:-1]

    def fun_and_grad(v: Array) -> tuple[float, Array]:
        energy, fluxes = load * v[strip.own()].sum(), []
        for p, q in triangles(v):
            psi, conductivity = density(p * p + q * q)
            energy += psi[own_cells].sum() / 2
            fluxes.append((conductivity * p, conductivity * q))
        across, along = on_edges(*fluxes)
        divergence = np.diff(across, axis=0) + np.diff(along, axis=1)
        return float(h * h * energy), h * h * load - h / 2 * divergence.ravel()

    def conductances(p: Array, q: Array) -> tuple[Array, Array, Array]:
        """Minus those of a triangle's two legs, and of its hypotenuse."""
        pp, qq = p * p, q * q
        conductivity, change = (-0.5 * each for each in bend(pp + qq))
        shear = change * p * q
        conductivity += shear
        return conductivity + change * pp, conductivity + change * qq, -shear

    def hess(v: Array) -> sp.csr_matrix:
        lower, upper = (conductances(*each) for each in triangles(v))
        (across, along), slanted = on_edges(lower, upper), lower[2] + upper[2]
        edges = [across[:-1], slanted[:-1, 1:], along[:, :-1], along[:, 1:], slanted[1:, :-1]]
        edges.append(across[1:])
        return pattern.matrix([*edges, -sum(edges)])

    return Problem(x0, fun_and_grad, hess)


def _enneper(x: Array, y: Array) -> Array:
    """The height u² − v² over x = u + uv² − u³/3, y = −v − u²v + v³/3."""
    u, v = x, -y
    for _ in range(60):
        u, v = x - u * v * v + u**3 / 3, -y - u * u * v + v**3 / 3
    return u * u - v * v


def minimal_surface(strip: Strip) -> Problem:
    """∫ √(1 + |∇v|²) over (−½, ½)², with the boundary of Enneper's surface."""
    nodes, frame = np.linspace(-0.5, 0.5, strip.side + 2), np.zeros((strip.side + 2,) * 2)
    frame[[0, -1]] = _enneper(np.full_like(nodes, 0.5), nodes)
    frame[:, [0, -1]] = _enneper(nodes, np.full_like(nodes, 0.5))[:, None]
    x0 = (frame[:1] + frame[:, :1])[1:-1, 1:-1][strip.rows].ravel() / 2

    def density(squares: Array) -> tuple[Array, Array]:
        area = np.sqrt(1 + squares)
        return area, 1 / area

    def bend(squares: Array) -> tuple[Array, Array]:
        conductivity = density(squares)[1]
        return conductivity, -conductivity * conductivity * conductivity

    return _of_slopes(strip, frame, x0, density, bend)


def optimal_design(strip: Strip, multiplier: float = 0.008) -> Problem:
    """∫ ψ(|∇v|) + v, where ψ′ is μ₂t up to t₁, constant up to t₂, and μ₁t after that."""
    mu1, mu2 = 1.0, 2.0
    t1, t2 = (2 * multiplier * mu1 / mu2) ** 0.5, (2 * multiplier * mu2 / mu1) ** 0.5

    def density(squares: Array) -> tuple[Array, Array]:
        nearest = np.sqrt(np.clip(squares, t1 * t1, t2 * t2))
        conductivity = mu2 * t1 / nearest
        return conductivity * squares / 2 + mu2 * t1 / 2 * (nearest - t1), conductivity

    def bend(squares: Array) -> tuple[Array, Array]:
        nearest = np.clip(squares, t1 * t1, t2 * t2)
        conductivity = mu2 * t1 / np.sqrt(nearest)
        return conductivity, -conductivity / nearest * (nearest == squares)

    frame, x0 = np.zeros((strip.side + 2,) * 2), -(_distance_to_boundary(strip) ** 2)
    return _of_slopes(strip, frame, x0, density, bend, load=1.0)


def ginzburg_landau(strip: Strip, vortices: int = 8, kappa: float = 5.0) -> Problem:
    """The mean of −|ψ|² + ½|ψ|⁴ + |(∇ − iA)ψ|² + κ²|∇ × A|² over a periodic cell that holds the
    vortices. A node has Re ψ, Im ψ, and the A of its links to the next row and the next column."""
    n, (first, last) = strip.side, strip.rows.indices(strip.side)[:2]
    hx = 3 * (vortices / 2) ** 0.5 / n
    hy, flux, rows = hx * 3**0.5, 2 * np.pi * vortices, np.arange(first - 1, last + 1)
    turns = (rows // n)[:, None]  # Past the last row, ψ and A come back in another gauge.
    twist = np.exp(1j * flux * turns * np.arange(n) / n)
    wx, wy, field_weight, mean = hx**-2, hy**-2, kappa**2, 1 / n**2

    def left(values: Array) -> Array:
        return np.roll(values, 1, axis=1)

    def right(values: Array) -> Array:
        return np.roll(values, -1, axis=1)

    def links(x: Array) -> tuple[Array, Array, Array, Array]:
        """ψ, what carries it to the next row and to the next column, and the magnetic field."""
        nodes = x.reshape(n, n, 4)[rows % n]
        ax, ay = nodes[:-1, :, 2], nodes[:, :, 3] + turns * (flux / (n * hy))
        field = np.diff(ay, axis=0) / hx - (right(ax) - ax) / hy
        down = np.exp(1j * hx * ax)
        for k in np.flatnonzero(np.diff(turns[:, 0])):
            down[k] *= twist[k] / twist[k + 1]
        return nodes[:, :, 0] + 1j * nodes[:, :, 1], down, np.exp(1j * hy * ay[1:-1]), field

    def squared(z: Array) -> Array:
        return z.real * z.real + z.imag * z.imag

    def fun_and_grad(x: Array) -> tuple[float, Array]:
        wide, down, onward, field = links(x)
        psi, carried_x = wide[1:-1], down * wide[:-1]
        density, carried_y = squared(psi), onward * psi
        dx, dy = wide[1:] - carried_x, right(psi) - carried_y
        kinetic = wx * squared(dx[1:]).sum() + wy * squared(dy).sum()
        energy = np.sum(density * (density / 2 - 1)) + kinetic
        by_psi = (density - 1) * psi + wx * (dx[:-1] - down[1:].conj() * dx[1:])
        by_psi += wy * (left(dy) - onward.conj() * dy)
        by_ax = (dx[1:].conj() * carried_x[1:]).imag / hx
        by_ax += field_weight / hy * (field[1:] - left(field[1:]))
        by_ay = (dy.conj() * carried_y).imag / hy - field_weight / hx * np.diff(field, axis=0)
        gradient = np.stack([by_psi.real, by_psi.imag, by_ax, by_ay], axis=-1).ravel()
        return float(mean * (energy + field_weight * np.sum(field[1:] ** 2))), 2 * mean * gradient

    def entries(x: Array) -> list[list[tuple[int, int, int, Array | float]]]:
        """For each field's row, the offsets and the field of a column, and half the entry."""
        wide, down, onward, _ = links(x)
        psi, up, down = wide[1:-1], down[:-1], down[1:]
        diagonal = squared(psi) - 1 + 2 * (wx + wy)
        back_x, back_y = down.conj() * wide[2:], onward.conj() * right(psi)
        ahead_x, ahead_y = -1j / hx * down * psi, -1j / hy * onward * psi
        hops = {(1, 0): -wx * down.conj(), (-1, 0): -wx * up, (0, 1): -wy * onward.conj()}
        hops[0, -1] = left(hops[0, 1]).conj()
        by_psi = [(*offset, 0, hop) for offset, hop in hops.items()]
        by_psi += [(*offset, 1, 1j * hop) for offset, hop in hops.items()]
        by_psi += [(0, 0, 0, diagonal + 2 * psi.real * psi)]
        by_psi += [(0, 0, 1, 1j * diagonal + 2 * psi.imag * psi)]
        by_psi += [(0, 0, 2, 1j / hx * back_x), (-1, 0, 2, -1j / hx * up * wide[:-2])]
        by_psi += [(0, 0, 3, 1j / hy * back_y), (0, -1, 3, left(ahead_y))]

        def by_link(field: int, i: int, j: int, back: Array, ahead: Array) -> list:
            h, other = (hx, hy) if i else (hy, hx)
            sideways, mixed = field_weight / other**2, field_weight / (hx * hy)
            row = [(0, 0, 0, -back.imag / h), (0, 0, 1, back.real / h)]
            row += [(i, j, 0, ahead.real), (i, j, 1, ahead.imag)]
            row += [(0, 0, field, (back.conj() * psi).real + 2 * sideways)]
            row += [(j, i, field, -sideways), (-j, -i, field, -sideways)]
            corners = (0, 0, -1), (i, j, 1), (-j, -i, 1), (i - j, j - i, -1)
            return row + [(a, b, 5 - field, sign * mixed) for a, b, sign in corners]

        parts = [[(*place, part(z)) for *place, z in by_psi] for part in (np.real, np.imag)]
        return [*parts, by_link(2, 1, 0, back_x, ahead_x), by_link(3, 0, 1, back_y, ahead_y)]

    def start() -> Array:
        x, y = np.meshgrid(hx * np.arange(n), hy * np.arange(n), indexing="ij")
        k = np.pi * vortices**0.5 / 6
        psi = 1 - (np.sin(k * x) * np.sin(k * y / 3**0.5)) ** 2
        return np.stack([psi, 0 * x, 0 * x, flux * mean / (hx * hy) * x], axis=-1).ravel()

    i, j = np.meshgrid(rows[1:-1], np.arange(n), indexing="ij")
    own, stencils = 4 * np.arange(i.size), entries(start())
    columns = [4 * ((i + a) % n * n + (j + b) % n) + f for row in stencils for a, b, f, _ in row]
    owners = np.concatenate([own + field for field, row in enumerate(stencils) for _ in row])
    places = sp.csr_matrix(
        (np.arange(owners.size), (owners, np.ravel(columns))), (4 * i.size, 4 * n * n)
    )

    def hess(x: Array) -> sp.csr_matrix:
        values = np.empty((len(columns), *i.shape))
        for out, entry in zip(values, chain(*entries(x)), strict=True):
            np.multiply(entry[-1], 2 * mean, out=out)
        arrays = values.ravel().take(places.data), places.indices, places.indptr
        return sp.csr_matrix(arrays, places.shape)

    return Problem(start()[strip.own(4)], fun_and_grad, hess, fields=4)


PROBLEMS = {
    each.__name__: each
    for each in (
        torsion,
        journal_bearing,
        minimal_surface,
        optimal_design,
        ginzburg_landau,
        combustion,
    )
}


def built(name: str, unknowns: int, rank: int = 0, ranks: int = 1) -> Problem:
    side = round((unknowns / (4 if name == "ginzburg_landau" else 1)) ** 0.5)
    return PROBLEMS[name](Strip(side, rank, ranks))
