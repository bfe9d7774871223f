"""Where a checkpoint lives: one file, or a file for each MPI rank and one that names them."""

import glob
import os
import secrets
from pathlib import Path

from largeopt.core.files import remove_leftovers
from largeopt.core.saving import archive
from largeopt.core.saving.archive import CheckpointError
from largeopt.core.saving.snapshot import Tree
from largeopt.linalg.spaces.ranks import Ranks

KIND, PART = "checkpoint", "checkpoint part"

# What must be the same in the call that carries on, and how a difference is put.
_DIFFERENCES = {
    "solver": "was written by {saved}, and this is {given}",
    "ranks": "was written by {saved} MPI ranks, and this run has {given} (0 without comm)",
    "unknowns": "is from a problem of another size: {saved:,} unknowns, and not {given:,}",
    "method": 'is from the method "{saved}", and this run uses "{given}"',
    "slice": "is from a slice of another size: {saved:,} unknowns, and not {given:,}",
    "bounds": "is from a problem with other bounds",
}


def refusal(path: Path, reason: str) -> CheckpointError:
    return CheckpointError(f"the checkpoint {path} {reason}. To start afresh, move it away")


class FileStore:
    def __init__(self, path: Path, identity: Tree) -> None:
        self.path, self.identity = path, identity

    def load(self) -> Tree | None:
        """None if there is no file yet. A place that cannot be written is refused now."""
        folder = self.path.resolve().parent
        if not folder.is_dir():
            raise FileNotFoundError(f"cannot write the checkpoint {self.path}: no such folder")
        if self.path.exists() and not self.path.is_file():
            raise IsADirectoryError(f"the checkpoint must be a file, and {self.path} is not")
        if not os.access(folder, os.W_OK):
            raise PermissionError(f"cannot write the checkpoint {self.path}: check its folder")
        tree = self._checked(self.path, KIND) if self.path.exists() else None
        remove_leftovers(self.path)
        return tree

    def save(self, tree: Tree) -> None:
        archive.write(self.path, KIND, {"identity": self.identity} | tree)

    def _checked(self, path: Path, kind: str) -> Tree:
        tree = archive.read(path, kind)
        for key, difference in _DIFFERENCES.items():
            saved, given = tree["identity"][key], self.identity[key]
            if saved != given:
                raise refusal(self.path, difference.format(saved=saved, given=given))
        return tree


class SharedStore(FileStore):
    """The parts of each save have new names. So they take effect all at once, when rank 0 has
    replaced the file at `path`."""

    def __init__(self, path: Path, identity: Tree, ranks: Ranks) -> None:
        super().__init__(path, identity)
        self.ranks = ranks

    def load(self) -> Tree | None:
        with self.ranks.together(may_be_stranded=False):
            head = super().load() if self.ranks.rank == 0 else None
        if (head := self.ranks.gathered(head)[0]) is None:
            return None
        with self.ranks.together(may_be_stranded=False):
            if not (part := self._part(head["token"])).exists():
                raise refusal(self.path, f"is damaged: its part {part} is missing")
            return self._checked(part, PART)

    def save(self, tree: Tree) -> None:
        token = self.ranks.gathered(secrets.token_hex(4))[0]
        try:
            with self.ranks.together(may_be_stranded=False):
                archive.write(self._part(token), PART, {"identity": self.identity} | tree)
        except Exception:
            self._part(token).unlink(missing_ok=True)  # It may be what has filled the disk.
            raise
        with self.ranks.together(may_be_stranded=False):
            if self.ranks.rank == 0:
                super().save({"token": token})
        pattern = f"{glob.escape(self.path.name)}.{'[0-9a-f]' * 8}.rank{self.ranks.rank}"
        for old in [*self.path.parent.glob(pattern), *self.path.parent.glob(f".{pattern}.*")]:
            if old != self._part(token):
                old.unlink(missing_ok=True)

    def _part(self, token: str) -> Path:
        return self.path.with_name(f"{self.path.name}.{token}.rank{self.ranks.rank}")
