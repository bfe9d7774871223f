"""Asking before a large allocation, since the system may kill a process instead of refusing it."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

ALWAYS_FITS = 50e6


def fits_in_memory(size: float) -> bool:
    return size <= ALWAYS_FITS or size <= available_memory()


def require_memory(size: float, what: str) -> None:
    if not fits_in_memory(size):
        free = available_memory()
        raise MemoryError(
            f"{what} would need {size / 1e9:.3g} GB of memory, and {free / 1e9:.3g} GB is free."
        )


def available_memory() -> float:
    """Bytes: the least that the machine, the container and the limits on the process allow."""
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, LookupError):
        limits.append(1024 * _number("/proc/meminfo", "MemAvailable:"))
    with suppress(OSError, LookupError):
        used = _number("/sys/fs/cgroup/memory.stat", "anon")
        limits.append(_number("/sys/fs/cgroup/memory.max", "") - used)
    for usage, limit in (("VmSize:", "Max address space"), ("VmData:", "Max data size")):
        with suppress(OSError, LookupError):
            used = 1024 * _number("/proc/self/status", usage)
            limits.append(_number("/proc/self/limits", limit) - used)
    return min(limits)


def _number(path: str, label: str) -> int:
    return int(re.findall(rf"^{label}\s*(\d+)", Path(path).read_text(), re.MULTILINE)[0])
