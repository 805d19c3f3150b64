"""Refusing, before any allocation, a request that cannot fit in memory."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path, PurePosixPath

FLOAT_BYTES = 8

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_ASSUMED_BYTES = 32 * 2**30  # where the system does not say
_USABLE = 0.8  # the rest is for the interpreter, its libraries and the user's data


def total_memory() -> int:
    """Return the bytes that the machine, its containers and ``ulimit`` all allow."""
    return min([_machine_memory(), *_process_limits()])


@functools.cache
def _machine_memory() -> int:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        total = _ASSUMED_BYTES
    return min([total, *_cgroup_limits(_CGROUP_ROOT, _OWN_CGROUPS)])


def _cgroup_limits(root: Path, membership: Path) -> Iterator[int]:
    """Yield the limits of this process's control group, and of each one above it."""
    own = {"": "/", "memory": "/"}  # versions 2 and 1
    with contextlib.suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own.update((name, path) for name in controllers.split(",") if name in own)
    for folder, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = PurePosixPath(own[folder].lstrip("/"))
        for level in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                yield int((root / folder / level / file).read_text())


def _process_limits() -> list[int]:
    """Return the limits of ``ulimit -v`` and ``-d``, which may change at any time."""
    if sys.platform == "win32":
        return []
    import resource

    kinds = resource.RLIMIT_AS, resource.RLIMIT_DATA
    limits = (resource.getrlimit(kind)[0] for kind in kinds)
    return [limit for limit in limits if limit != resource.RLIM_INFINITY]


def fits_in_memory(n_bytes: float) -> bool:
    """Say whether `n_bytes` leave room for the rest of the process."""
    return n_bytes <= _USABLE * total_memory()


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise MemoryError unless `n_bytes` fit."""
    if not fits_in_memory(n_bytes):
        # A product of floats may have overflowed.
        amount = (
            "over 1e299 GB" if n_bytes == math.inf else f"about {_gigabytes(n_bytes)}"
        )
        raise MemoryError(
            f"{what} needs {amount} of memory, and this process "
            f"may use {_gigabytes(total_memory())}. {remedy}"
        )


def _gigabytes(n_bytes: float) -> str:
    # A count of states can be an int beyond the range of a float.
    amount = Decimal(n_bytes if isinstance(n_bytes, int) else float(n_bytes)) / 10**9
    return f"{amount:,.1f} GB" if amount < 10**9 else f"{amount:.1e} GB"
