"""Libraries that only some users need."""

import importlib
from types import ModuleType


def optional(module: str, extra: str) -> ModuleType:
    """The module, or an `ImportError` with the line that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which could not be imported. Install the "
            f'extra largeopt[{extra}], in a clone of largeopt: pip install ".[{extra}]"'
        ) from error
