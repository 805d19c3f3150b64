"""The warnings that keep an answer from being silently wrong."""

from __future__ import annotations

import os
import sys
import warnings
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep


class ConvergenceWarning(UserWarning):
    """A run fell short of what was asked, and returned its best iterate.

    The text says what was asked, what was reached and what to try.
    """

    __module__ = "lowrank_perron"


class NonUniqueWarning(UserWarning):
    """Several eigenmatrices are equally dominant, and one of them was returned.

    Pass ``v0`` to choose among them.
    """

    __module__ = "lowrank_perron"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside this package, whichever door the user came by."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
