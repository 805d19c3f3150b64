"""SBML's formulas, as functions of counts.

A formula is a number, the name of a species, or a tuple ``(operation, *operands)``
whose operation is a key of the table below. No text is ever executed.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..._types import Array
from ..reaction import Piece, count_of, presence_of

Formula = Any


def _fold(operation: Any, empty: float) -> Callable[..., Any]:
    return lambda *x: functools.reduce(operation, x, empty)


def _chain(relation: Any) -> Callable[..., Any]:
    return lambda *x: functools.reduce(np.logical_and, map(relation, x, x[1:]), True)


def _piecewise(*x: Any) -> Any:
    value = x[-1] if len(x) % 2 else np.nan
    for piece, condition in list(zip(x[::2], x[1::2], strict=False))[::-1]:
        value = np.where(condition, piece, value)
    return value


def _root(degree: Any, x: Any) -> Any:
    """Return the real root, exactly if it is whole, as `floor` needs it."""
    sign = np.where(np.mod(degree, 2) == 1, np.copysign(1.0, x), 1.0)
    root = sign * np.power(sign * x, np.divide(1, degree))
    return np.where(np.power(np.rint(root), degree) == x, np.rint(root), root)


def _log(base: Any, x: Any) -> Any:
    """Return the logarithm, exactly if it is whole."""
    log = np.log(x) / np.log(base)
    power = np.power(base, np.abs(np.rint(log)))
    return np.where(np.where(log < 0, 1 / power, power) == x, np.rint(log), log)


def _trigonometry() -> Iterator[tuple[str, Callable[..., Any]]]:
    for name, reciprocal in ("sin", "csc"), ("cos", "sec"), ("tan", "cot"):
        for h in "", "h":
            f, inverse = getattr(np, name + h), getattr(np, f"arc{name}{h}")
            yield name + h, f
            yield f"arc{name}{h}", inverse
            yield reciprocal + h, lambda x, f=f: 1 / f(x)
            yield f"arc{reciprocal}{h}", lambda x, f=inverse: f(np.divide(1, x))


VARIADIC: dict[str, Callable[..., Any]] = {
    "plus": _fold(np.add, 0.0),
    "times": _fold(np.multiply, 1.0),
    "max": _fold(np.maximum, -np.inf),
    "min": _fold(np.minimum, np.inf),
    "and": _fold(np.logical_and, True),
    "or": _fold(np.logical_or, False),
    "xor": _fold(np.logical_xor, False),
    "eq": _chain(np.equal),
    "neq": _chain(np.not_equal),
    "lt": _chain(np.less),
    "leq": _chain(np.less_equal),
    "gt": _chain(np.greater),
    "geq": _chain(np.greater_equal),
    "piecewise": _piecewise,
}
BINARY: dict[str, Callable[..., Any]] = {
    "minus": np.subtract,
    "divide": np.divide,
    "power": np.power,
    "root": _root,
    "log": _log,
    "quotient": lambda x, y: np.trunc(np.divide(x, y)),
    "rem": np.fmod,
    "implies": lambda x, y: np.logical_or(np.logical_not(x), y),
}
_UNARY: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "exp": np.exp,
    "ln": np.log,
    "floor": np.floor,
    "ceiling": np.ceil,
    "factorial": lambda x: special.gamma(x + 1),
    "not": np.logical_not,
    **dict(_trigonometry()),
}
OPERATIONS = VARIADIC | BINARY | _UNARY
#: These give nothing negative from operands that are not.
_KEEP_SIGN = ("plus", "times", "divide", "root", "min", "floor", "ceiling", "tanh")
_NEVER_NEGATIVE = ("exp", "abs", "eq", "neq", "lt", "leq", "gt", "geq", "and", "or")


def value_of(formula: Formula, counts: Mapping[str, Any]) -> Any:
    """Evaluate a formula, on numbers or arrays."""
    if isinstance(formula, tuple):
        operands = [value_of(operand, counts) for operand in formula[1:]]
        with np.errstate(all="ignore"):
            return np.asarray(OPERATIONS[formula[0]](*operands), float)
    return counts[formula] if isinstance(formula, str) else formula


def species_in(formula: Formula) -> tuple[str, ...]:
    """Return the species that a formula reads, in order."""
    if isinstance(formula, tuple):
        return tuple(dict.fromkeys(s for part in formula[1:] for s in species_in(part)))
    return (formula,) if isinstance(formula, str) else ()


def combine(operation: str, *operands: Formula) -> Formula:
    """Return the formula of an operation, or its value if it reads no species."""
    formula = (operation, *operands)
    is_constant = all(isinstance(operand, float) for operand in operands)
    return float(value_of(formula, {})) if is_constant else formula


@dataclass(frozen=True)
class _Function:
    formula: Formula
    species: tuple[str, ...]

    def __call__(self, *counts: Array) -> Array:
        return value_of(self.formula, dict(zip(self.species, counts, strict=True)))

    @property
    def is_monotone(self) -> bool:
        return _stays_positive(self.formula)


def as_pieces(formula: Formula) -> tuple[float, list[Piece]]:
    """Split a law into a constant and factors, of which only one may be negative."""
    constant = 1.0
    variable: list[Formula] = []
    for factor in factors_of(formula):
        if isinstance(factor, float) and 0 <= factor < math.inf:
            constant *= factor
        else:
            variable.append(factor)
    # A piece that is zero hides one that is infinite. That is right for S I / (S + I),
    # but not for (A / B) / (1 + A / B), whose zero is one over infinity.
    has_ratio = any(map(_has_pole, variable)) and any(map(_divides_by_pole, variable))
    factors: list[Formula] = []
    joined: list[Formula] = []
    for factor in variable:
        in_ratio = has_ratio and (_has_pole(factor) or _divides_by_pole(factor))
        (factors if is_nonnegative(factor) and not in_ratio else joined).append(factor)
    factors += [("times", *joined)] if joined else []
    # A sum such as k A B + d A C hides that it needs A, and so that A can die out.
    needed = [
        presence_of(s)
        for factor in factors
        if len(read := species_in(factor)) > 1
        for s in read
        if _vanishes_without(s, factor)
    ]
    return constant, [*map(_piece, factors), *needed]


def _piece(factor: Formula) -> Piece:
    if isinstance(factor, str):
        return count_of(factor)
    return Piece(species := species_in(factor), _Function(factor, species))


def _vanishes_without(species: str, formula: Formula) -> bool:
    """Say whether a formula's form alone makes it zero where a species is absent."""
    if not isinstance(formula, tuple):
        return formula in (species, 0.0)
    operation, *operands = formula
    zeros = [_vanishes_without(species, operand) for operand in operands]
    if operation == "power":
        return zeros[0] and isinstance(operands[1], float) and operands[1] > 0
    if operation in ("times", "divide"):  # unless that could be zero over zero
        is_zero = any(zeros) if operation == "times" else zeros[0]
        return is_zero and not _has_pole(formula)
    return operation in ("plus", "minus", "max") and all(zeros)


def _stays_positive(formula: Formula) -> bool:
    """Say whether a formula's form keeps it positive, once it is, as counts rise."""
    if not isinstance(formula, tuple):
        return is_nonnegative(formula)
    operation, *operands = formula
    if operation == "power" and isinstance(operands[1], float):
        return _stays_positive(operands[0])
    is_rational = operation in ("plus", "times", "divide")
    return is_rational and all(map(_stays_positive, operands))


def _has_pole(formula: Formula) -> bool:
    return not np.isfinite(value_of(formula, dict.fromkeys(species_in(formula), 0.0)))


def _divides_by_pole(factor: Formula) -> bool:
    return isinstance(factor, tuple) and factor[0] == "divide" and _has_pole(factor[2])


def factors_of(formula: Formula) -> Iterator[Formula]:
    """Yield the factors of a product or quotient, each divisor as its reciprocal."""
    operation = formula[0] if isinstance(formula, tuple) else None
    if operation == "times":
        for operand in formula[1:]:
            yield from factors_of(operand)
    elif operation == "divide":
        yield from factors_of(formula[1])
        yield from (combine("divide", 1.0, factor) for factor in factors_of(formula[2]))
    else:
        yield formula


def is_nonnegative(formula: Formula) -> bool:
    """Say whether a formula's form alone keeps it from being negative."""
    if not isinstance(formula, tuple):
        return isinstance(formula, str) or formula >= 0
    operation, *operands = formula
    if operation == "power":
        base, exponent = operands
        is_even = isinstance(exponent, float) and exponent % 2 == 0
        return is_even or is_nonnegative(base)
    if operation == "max":
        return any(map(is_nonnegative, operands))
    if operation == "piecewise":
        return all(map(is_nonnegative, operands[::2]))
    keeps_sign = operation in _KEEP_SIGN and all(map(is_nonnegative, operands))
    return keeps_sign or operation in _NEVER_NEGATIVE
