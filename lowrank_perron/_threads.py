"""Running BLAS on one thread, where its threads cost more than they gain.

numpy and scipy each bring a BLAS with a pool of spinning threads, and on skinny
matrices and narrow bands the two pools mostly get in each other's way.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_OWNER = threading.RLock()


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def single_thread() -> Iterator[None]:
    """Limit BLAS to one thread, unless another thread of ours is doing so.

    The limit belongs to the process in some builds and to the thread in others, and
    threadpoolctl 3.8 lets only the thread that set it lift it. So one thread at a time
    sets it, and that same thread puts back what it found.
    """
    with contextlib.ExitStack() as stack:
        if _OWNER.acquire(blocking=False):
            stack.callback(_OWNER.release)
            stack.enter_context(_controller().limit(limits=1))
        yield
