"""Refusing, before any allocation, a request that cannot fit in memory."""

from __future__ import annotations

import contextlib
import functools
import os
from decimal import Decimal
from pathlib import Path

_CONTAINER_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)
_ASSUMED_BYTES = 32 * 2**30  # where the system does not say


@functools.cache
def total_memory() -> int:
    """Return the bytes of memory of this machine, or of its container if fewer."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        total = _ASSUMED_BYTES
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return total


def fits_in_memory(n_bytes: float) -> bool:
    """Say whether `n_bytes` leave room for the rest of the process."""
    return n_bytes <= 0.8 * total_memory()


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise MemoryError unless `n_bytes` fit."""
    if not fits_in_memory(n_bytes):
        raise MemoryError(
            f"{what} needs about {_gigabytes(n_bytes)} of memory, and this machine "
            f"has {_gigabytes(total_memory())}. {remedy}"
        )


def _gigabytes(n_bytes: float) -> str:
    # A count of states can be an int beyond the range of a float.
    amount = Decimal(n_bytes if isinstance(n_bytes, int) else float(n_bytes)) / 10**9
    return f"{amount:,.1f} GB" if amount < 10**9 else f"{amount:.1e} GB"
