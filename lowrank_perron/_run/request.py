"""The arguments of a solve, checked."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._operators.grid import GridOperator
from .._solvers import auto, rneg
from .._solvers.solution import Goal
from .._types import Array
from .._validation import check_count, check_order, check_positive, check_rng
from .start import as_start

_METHODS = {"auto": auto, "rneg": rneg}


@dataclass(frozen=True)
class Request:
    """One problem, and how to solve it."""

    operator: GridOperator
    #: The eigenvalue, if the operator is known to be a chain.
    chain_eigenvalue: float | None
    method: str
    goal: Goal
    maxiter: int
    start: tuple[Array, Array] | None
    rng: np.random.Generator
    callback: Callable[[Any], Any] | None
    progress: bool
    settings: Any
    #: Whether an answer of RNeg is measured against the default method's.
    verify: bool


def check_request(
    operator: GridOperator,
    chain_eigenvalue: float | None,
    rank: Any,
    *,
    order: Any,
    method: Any,
    rank_tol: Any,
    tol: Any,
    maxiter: Any,
    v0: Any,
    rng: Any,
    callback: Any,
    progress: Any,
    options: Any,
) -> Request:
    """Return the request, or raise an error that names the argument at fault."""
    if not isinstance(method, str) or method not in _METHODS:
        raise ValueError(
            f'method must be "auto" or "rneg", got {method!r}. The methods whose '
            "answers have negative entries are in lowrank_perron.baselines."
        )
    if rank is not None:
        rank = min(check_count(rank, "rank"), *operator.grid_shape)
    if check_positive(rank_tol, "rank_tol") >= 1:
        raise ValueError(
            f"rank_tol must be below 1, got {rank_tol}. It is a relative error: "
            "try 1e-4."
        )
    if tol is not None:
        tol = check_positive(tol, "tol")
    if maxiter is None:
        maxiter = _METHODS[method].DEFAULT_MAXITER
    if callback is not None and not callable(callback):
        raise TypeError(
            f"callback must be a function of one argument or None, got {callback!r}."
        )
    if not isinstance(progress, bool | np.bool_):
        raise TypeError(f"progress must be True or False, got {progress!r}.")
    generator = check_rng(rng)
    return Request(
        operator,
        operator._chain_eigenvalue if chain_eigenvalue is None else chain_eigenvalue,
        method,
        Goal(rank, float(rank_tol), tol),
        check_count(maxiter, "maxiter"),
        as_start(v0, operator.grid_shape, check_order(order), generator),
        generator,
        callback,
        bool(progress),
        *_check_options(options, method),
    )


def _check_options(options: Any, method: str) -> tuple[Any, bool]:
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict or None, got {options!r}.")
    options = dict(options or {})
    settings = _METHODS[method].Settings
    names = [field.name for field in dataclasses.fields(settings)]
    names += ["verify"] if method == "rneg" else []
    if unknown := [key for key in options if key not in names]:
        raise ValueError(
            f"options has {unknown[0]!r}, which method {method!r} does not know. "
            f"Its options are {', '.join(names)}."
        )
    verify = options.pop("verify", True)
    if not isinstance(verify, bool | np.bool_):
        raise TypeError(f'options["verify"] must be True or False, got {verify!r}.')
    return settings(**options), bool(verify)
