"""What the subcommands share."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path

BAD_INPUT = 2


def writable(*endings: str) -> Callable[[str], Path]:
    """The type of an output file. It is checked at once, so that a long solve is not lost."""

    def checked(text: str) -> Path:
        path = Path(text)
        if path.suffix.lower() not in endings:
            listed = f"{', '.join(endings[:-1])} or {endings[-1]}"
            raise argparse.ArgumentTypeError(f"the name must end in {listed}, got {text!r}")
        if path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise argparse.ArgumentTypeError(f"cannot write {text!r}: check its folder")
        return path

    return checked
