"""The modules that pickles of earlier releases name, and where their classes are now.

A class that a release could pickle must stay importable under its old name. When one
moves, add a row here. `tests/stored` holds pickles of each format.
"""

from __future__ import annotations

import importlib
import sys
import types

_MOVED = {
    "_lowrank": "_results.matrix",
    "_result": "_results.result",
    "_operators.adapters": "_recovery.adapters",
    "_operators.assembled": "_recovery.assembled",
    "_operators.diffusion": "_models.diffusion",
    "_operators.hadamard": "_models.hadamard",
    "_operators.markov": "_models.markov",
    "_operators.nearest": "_models.nearest",
}


def register_moved_modules() -> None:
    """Let pickle find each old name. It imports the package first, which calls this."""
    for old, new in _MOVED.items():
        alias = types.ModuleType(f"{__package__}.{old}")
        module = importlib.import_module(f".{new}", __package__)
        vars(alias).update(
            (name, value) for name, value in vars(module).items() if callable(value)
        )
        sys.modules[alias.__name__] = alias
