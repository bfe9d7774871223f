"""Bundle adjustment, with the camera of Agarwal, Snavely, Seitz and Szeliski (2010).

A camera has nine unknowns: a rotation vector ω, a translation t, a focal length f and two radial
distortions. It sees the point X at f·(1 + k₁|p|² + k₂|p|⁴)·p, where p = −(P₁, P₂)/P₃ and
P = RX + t. x holds the cameras and then the points.
"""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial.transform import Rotation

from largeopt.core.text import MAX_SIZE, FileError, Source
from largeopt.linalg.arrays import Indices, Matrix, Vector
from largeopt.problems.example import FitExample, require_size
from largeopt.typing import SparseMatrix

CAMERA, POINT = 9, 3


class _Sightings(NamedTuple):
    """Which camera saw which point."""

    cameras: int
    camera: Indices
    point: Indices

    def view(self, x: Vector) -> "_View":
        cameras, points = np.split(x, [CAMERA * self.cameras])
        return _View(
            cameras.reshape(-1, CAMERA), self.camera, points.reshape(-1, POINT)[self.point]
        )


class _View:
    """One row for each sighting."""

    def __init__(self, cameras: Matrix, which: Indices, points: Matrix) -> None:
        self.omega, self.which = cameras[:, :3], which
        self.rotation = Rotation.from_rotvec(self.omega.copy()).as_matrix()[which]
        self.turned = np.einsum("kij,kj->ki", self.rotation, points)
        ahead = self.turned + cameras[which, 3:6]
        self.depth = ahead[:, 2:]
        self.p = -ahead[:, :2] / self.depth
        self.square = np.einsum("ki,ki->k", self.p, self.p)[:, None]
        self.focal, self.k1, self.k2 = cameras[which, 6:].T[:, :, None]
        self.distortion = 1 + self.square * (self.k1 + self.square * self.k2)

    def pixels(self) -> Matrix:
        return np.asarray(self.focal * self.distortion * self.p)

    def derivatives(self) -> Matrix:
        """Of both pixel coordinates, by the camera's nine unknowns and the point's three."""
        p, focal, square = self.p, self.focal, self.square
        outward = 2 * focal * (self.k1 + 2 * self.k2 * square) * p
        by_p = outward[:, :, None] * p[:, None] + (focal * self.distortion)[:, :, None] * np.eye(2)
        by_t = np.dstack([by_p, np.einsum("kij,kj->ki", by_p, p)]) / -self.depth[:, :, None]
        by_omega = np.cross(self.turned[:, None], by_t) @ _left_jacobian(self.omega)[self.which]
        lens = self.distortion * p, focal * square * p, focal * square**2 * p
        return np.dstack([by_omega, by_t, *lens, by_t @ self.rotation])


def _left_jacobian(omega: Matrix) -> Matrix:
    """Turns a change of ω into the small rotation that follows R."""
    angle = np.maximum(np.linalg.norm(omega, axis=1), 1e-4)[:, None, None]
    cross = np.cross(np.eye(3), omega[:, None])
    first, second = 2 * (np.sin(angle / 2) / angle) ** 2, (angle - np.sin(angle)) / angle**3
    return np.asarray(np.eye(3) + first * cross + second * cross @ cross)


def _fit(name: str, sightings: _Sightings, pixels: Matrix, x0: Vector) -> FitExample:
    firsts = CAMERA * sightings.camera, CAMERA * sightings.cameras + POINT * sightings.point
    block = np.hstack(
        [firsts[0][:, None] + np.arange(CAMERA), firsts[1][:, None] + np.arange(POINT)]
    )
    columns = np.repeat(block, 2, axis=0).ravel().astype(np.int32)
    starts = np.arange(0, columns.size + 1, CAMERA + POINT, dtype=np.int32)

    def jac(x: Vector) -> SparseMatrix:
        entries = sightings.view(x).derivatives().ravel()
        return sp.csr_array((entries, columns, starts), shape=(pixels.size, x.size))

    return FitExample(
        name=name, x0=x0, residuals=lambda x: (sightings.view(x).pixels() - pixels).ravel(), jac=jac
    )


def bundle_adjustment(points: int = 200, cameras: int = 8) -> FitExample:
    """Cameras and points, to be located from their pictures.

    The cameras stand in an arc around a cloud of points. Each point is seen by four of them, with
    half a pixel of noise.

    Parameters
    ----------
    points, cameras : int, optional
        How many of each there are.

    Returns
    -------
    FitExample
        The problem, which starts from a disturbed copy of the scene.

    Examples
    --------
    >>> import largeopt as lo
    >>> p = lo.problems.bundle_adjustment(30)
    >>> lo.least_squares(p.residuals, p.x0, p.jac).success
    True
    """
    require_size(points, "points")
    require_size(cameras, "cameras", least=4)
    rng, lenses = np.random.default_rng(0), np.zeros((cameras, CAMERA))
    lenses[:, 1], lenses[:, 5], lenses[:, 6] = np.linspace(-1, 1, cameras), -5.0, 500.0
    scene = np.append(lenses, rng.uniform(-1, 1, (points, POINT)))
    camera = np.argsort(rng.random((points, cameras)))[:, :4].ravel()
    sightings = _Sightings(cameras, camera, np.arange(points).repeat(4))
    pixels = sightings.view(scene).pixels() + rng.normal(0, 0.5, (camera.size, 2))
    return _fit("bundle adjustment", sightings, pixels, scene + rng.normal(0, 0.02, scene.size))


def read_bal(path: str | os.PathLike[str], *, max_size: float = MAX_SIZE) -> FitExample:
    r"""Reads a scene in the format of Bundle Adjustment in the Large.

    Parameters
    ----------
    path : path
        The file, which may be compressed by gzip, bzip2 or xz.
    max_size : float, optional
        The most characters to which it may expand.

    Returns
    -------
    FitExample
        The problem. Its x has nine numbers for each camera, and then three for each point.

    Examples
    --------
    One camera sees one point at the pixel (10, 20).

    >>> from pathlib import Path
    >>> import largeopt as lo
    >>> _ = Path("scene.txt").write_text("1 1 1\n0 0 10 20\n0 0 0 0 0 -5 100 0 0\n0.5 1 0\n")
    >>> p = lo.problems.read_bal("scene.txt")
    >>> print(abs(p.residuals(p.x0)).round(6))
    [0. 0.]
    """
    try:
        return _parsed(Path(path).name, _numbers(Source(Path(path), max_size)))
    except FileError as error:
        raise FileError(error.cause, error.line, str(path)) from None
    except UnicodeDecodeError:
        raise FileError("this is not a text of numbers", path=str(path)) from None


def _numbers(source: Source) -> Vector:
    numbers: list[float] = []
    for count, line in enumerate((line for lines in source.lines() for line in lines), 1):
        try:
            numbers += map(float, line.split())
        except ValueError:
            raise FileError(f"expected numbers, got {line.strip()[:60]!r}", count) from None
    return np.array(numbers)


def _parsed(name: str, numbers: Vector) -> FitExample:
    if not np.isfinite(numbers).all():
        raise FileError(f"it holds {numbers[~np.isfinite(numbers)][0]}, but all must be finite")
    if numbers.size < 3 or not ((numbers[:3] >= 1) & (numbers[:3] % 1 == 0)).all():
        raise FileError("it must start with the counts of cameras, points and observations")
    cameras, points, count = map(int, numbers[:3])
    if (expected := 3 + 4 * count + CAMERA * cameras + POINT * points) != numbers.size:
        raise FileError(f"its counts call for {expected:,} numbers, but it has {numbers.size:,}")
    table = numbers[3 : 3 + 4 * count].reshape(count, 4)
    indices = table[:, :2]
    if (
        wrong := ((indices < 0) | (indices >= (cameras, points)) | (indices % 1 != 0)).any(axis=1)
    ).any():
        raise FileError(
            f"observation {wrong.argmax() + 1} names a camera or point that is not there"
        )
    sightings = _Sightings(cameras, *indices.T.astype(np.intp))
    return _fit(name, sightings, table[:, 2:].copy(), numbers[3 + 4 * count :].copy())
