"""The file behind checkpoints and saved ask/tell states: a zip of JSON and `.npy` arrays."""

import json
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from largeopt.core.files import replacing
from largeopt.core.saving.migration import from_version_1

VERSION = 2
_INDEX = "largeopt.json"


class CheckpointError(ValueError):
    """A saved run is damaged, or belongs to another problem. The file is left as it is.

    Examples
    --------
    >>> import largeopt as lo
    >>> first = lo.minimize(lo.rosen, [0, 0], checkpoint="two.ckpt")
    >>> try:
    ...     lo.minimize(lo.rosen, [0, 0, 0], checkpoint="two.ckpt")
    ... except lo.CheckpointError:
    ...     print("That file is of another problem.")
    That file is of another problem.
    """


def write(path: Path, kind: str, content: dict[str, Any]) -> None:
    """An array that stands in several places is stored once."""
    arrays: dict[int, tuple[str, Any]] = {}

    def reference(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"a {type(value).__name__} cannot be saved")
        return {"$array": arrays.setdefault(id(value), (f"{len(arrays)}.npy", value))[0]}

    index = json.dumps({"kind": kind, "version": VERSION, "content": content}, default=reference)
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(_INDEX, index)
        for name, array in arrays.values():
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(path: Path, kind: str) -> dict[str, Any]:
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile("a checksum is wrong")
                _check_heading(path, index := json.loads(archive.read(_INDEX)), kind)
                content = _content(archive)
                return from_version_1(content) if index["version"] == 1 else content
        except (CheckpointError, MemoryError):
            raise
        except Exception as error:  # The zip reader has no one way to report damage.
            message = f"{path} is damaged, or is not a saved run of largeopt ({error})"
            raise CheckpointError(f"{message}. To start afresh, move it away") from None


def method_in(path: Path) -> str | None:
    """Of a checkpoint. None if it cannot be read, which `read` will explain."""
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        return str(json.loads(archive.read(_INDEX))["content"]["identity"]["method"])
    return None


def _check_heading(path: Path, index: dict[str, Any], kind: str) -> None:
    if index["version"] > VERSION:
        raise CheckpointError(
            f"{path} is in version {index['version']} of the format, and this release reads up to "
            f"version {VERSION}. Upgrade largeopt"
        )
    if index["kind"] != kind:
        raise CheckpointError(f'{path} is of the kind "{index["kind"]}", and not "{kind}"')


def _content(archive: zipfile.ZipFile) -> dict[str, Any]:
    arrays: dict[str, Any] = {}

    def resolved(entry: dict[str, Any]) -> Any:
        if (name := entry.get("$array")) is None:
            return entry
        if name not in arrays:
            with archive.open(name) as member:
                arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
        return arrays[name]

    return dict(json.loads(archive.read(_INDEX), object_hook=resolved)["content"])
