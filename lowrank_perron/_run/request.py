"""The arguments of a solve, checked."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._classify import Classification
from .._operators.grid import GridOperator
from .._recovery.probing import explicit_operator
from .._results.signed import Signed
from .._solvers import planner, rneg
from .._solvers.solution import Goal
from .._validation import (
    check_count,
    check_number,
    check_order,
    check_positive,
    check_rng,
    require_two_axes,
)
from .start import as_start

_METHODS = {"auto": planner, "rneg": rneg}
_RANK_TOL = 1e-4, 1e-2  # on two axes, and in the stricter 1-norm on more
_ROOT_TOL = 1e-8


@dataclass(frozen=True)
class Request:
    """One problem, and how to solve it."""

    operator: GridOperator
    #: What the operator is. A request for another operator needs new ones.
    facts: Classification
    #: Whether the answer sums to one, rather than having unit norm.
    as_distribution: bool
    method: str
    goal: Goal
    maxiter: int
    start: Signed | None
    rng: np.random.Generator
    callback: Callable[[Any], Any] | None
    progress: bool
    settings: Any
    #: Whether an answer of RNeg is measured against the default method's.
    verify: bool
    #: The M of a generalised problem.
    mass: GridOperator | None = None


def check_request(
    operator: GridOperator,
    chain_eigenvalue: float | None,
    rank: Any,
    *,
    order: Any = "C",
    method: Any = "auto",
    rank_tol: Any = None,
    tol: Any = None,
    maxiter: Any = None,
    v0: Any = None,
    rng: Any = None,
    callback: Any = None,
    progress: Any = False,
    options: Any = None,
    tails: Any = False,
    return_eigenvectors: Any = True,
    mass: GridOperator | None = None,
) -> Request:
    """Return the request, or raise an error that names the argument at fault.

    A `chain_eigenvalue` asks for a distribution.
    """
    if not isinstance(method, str) or method not in _METHODS:
        raise ValueError(
            f'method must be "auto" or "rneg", got {method!r}. The methods whose '
            "answers have negative entries are in lowrank_perron.baselines."
        )
    shape = operator.grid_shape
    if method == "rneg":
        require_two_axes(shape, 'method="rneg"', 'Use method="auto".')
        operator = operator._recovered()
    if rank is not None:
        rank = check_count(rank, "rank")
        rank = min(rank, *shape) if len(shape) == 2 else rank
    if rank_tol is None:
        rank_tol = _RANK_TOL[len(shape) > 2]
    if check_positive(rank_tol, "rank_tol") >= 1:
        raise ValueError(
            f"rank_tol must be below 1, got {rank_tol}. It is a relative error: "
            "try 1e-4."
        )
    if tol is not None:  # zero is the default of eigs, and stands for ours
        tol = check_positive(tol, "tol") if check_number(tol, "tol") else None
    if maxiter is None:
        maxiter = _METHODS[method].DEFAULT_MAXITER
    if callback is not None and not callable(callback):
        raise TypeError(
            f"callback must be a function of one argument or None, got {callback!r}."
        )
    if check_flag(tails, "tails") and method == "rneg":
        raise ValueError(
            'tails=True needs method="auto": RNeg is accurate in norm only.'
        )
    if mass is not None and method == "rneg":
        raise ValueError('M needs method="auto": RNeg solves A(X) = w * X only.')
    root_only = not check_flag(return_eigenvectors, "return_eigenvectors")
    if root_only and method == "rneg":
        raise ValueError(
            'return_eigenvectors=False needs method="auto": RNeg gets its eigenvalue '
            "from its factors."
        )
    if root_only:
        rank, tol = None, tol or _ROOT_TOL
    generator = check_rng(rng)
    explicit = explicit_operator(operator)
    level = operator._chain_eigenvalue if chain_eigenvalue is None else chain_eigenvalue
    facts = (
        Classification(explicit, level)
        if mass is None
        else Classification.unknown(explicit)
    )
    return Request(
        operator if method == "rneg" else explicit,
        facts,
        chain_eigenvalue is not None,
        method,
        Goal(rank, float(rank_tol), tol, bool(tails), root_only=root_only),
        check_count(maxiter, "maxiter"),
        as_start(v0, shape, check_order(order), generator),
        generator,
        callback,
        check_flag(progress, "progress"),
        *_check_options(options, method),
        mass,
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
    verify = check_flag(options.pop("verify", True), 'options["verify"]')
    return settings(**options), verify


def check_flag(value: Any, name: str) -> bool:
    """Return `value`, which must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)
