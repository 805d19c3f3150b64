"""SBML's formulas, from libSBML's parsed tree to functions of counts.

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
from ..reaction import Piece
from .document import MOST_DEPTH, import_libsbml

Formula = Any

#: With its functions and rules written out, which can double a formula at each level.
MOST_NODES = 20_000


def _fold(operation: Any, empty: float) -> Callable[..., Any]:
    return lambda *x: functools.reduce(operation, x, empty)


def _chain(relation: Any) -> Callable[..., Any]:
    return lambda *x: functools.reduce(np.logical_and, map(relation, x, x[1:]), True)


def _piecewise(*x: Any) -> Any:
    value = x[-1] if len(x) % 2 else np.nan
    for piece, condition in list(zip(x[::2], x[1::2], strict=False))[::-1]:
        value = np.where(condition, piece, value)
    return value


_VARIADIC: dict[str, Callable[..., Any]] = {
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
_BINARY: dict[str, Callable[..., Any]] = {
    "minus": np.subtract,
    "divide": np.divide,
    "power": np.power,
    "root": lambda degree, x: np.power(x, np.divide(1, degree)),
    "log": lambda base, x: np.log(x) / np.log(base),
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
    **{
        prefix + name + suffix: getattr(np, prefix + name + suffix)
        for prefix in ("", "arc")
        for name in ("sin", "cos", "tan")
        for suffix in ("", "h")
    },
}
_OPERATIONS = _VARIADIC | _BINARY | _UNARY
#: These give nothing negative from operands that are not.
_KEEP_SIGN = ("plus", "times", "divide", "power", "root", "max", "min")


def value_of(formula: Formula, counts: Mapping[str, Any]) -> Any:
    """Evaluate a formula, on numbers or arrays."""
    if isinstance(formula, tuple):
        operands = [value_of(operand, counts) for operand in formula[1:]]
        with np.errstate(all="ignore"):
            return np.asarray(_OPERATIONS[formula[0]](*operands), float)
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


def as_pieces(formula: Formula) -> tuple[float, list[Piece]]:
    """Split a law into a constant and factors, of which only one may be negative."""
    constant = 1.0
    factors: list[Formula] = []
    signed: list[Formula] = []
    for factor in _factors(formula):
        if isinstance(factor, float) and 0 <= factor < math.inf:
            constant *= factor
        else:
            (factors if _is_nonnegative(factor) else signed).append(factor)
    factors += [("times", *signed)] if signed else []
    functions = (_Function(factor, species_in(factor)) for factor in factors)
    return constant, [Piece(function.species, function) for function in functions]


def _factors(formula: Formula) -> Iterator[Formula]:
    operation = formula[0] if isinstance(formula, tuple) else None
    if operation == "times":
        for operand in formula[1:]:
            yield from _factors(operand)
    elif operation == "divide":
        yield from _factors(formula[1])
        yield from (combine("divide", 1.0, factor) for factor in _factors(formula[2]))
    else:
        yield formula


def _is_nonnegative(formula: Formula) -> bool:
    if isinstance(formula, tuple):
        keeps_sign = formula[0] in _KEEP_SIGN and all(map(_is_nonnegative, formula[1:]))
        return keeps_sign or formula[0] in ("exp", "abs")
    return isinstance(formula, str) or formula >= 0


class Translator:
    """Writes libSBML's trees out as formulas, with every name resolved."""

    def __init__(self, model: Any, resolve: Callable[[str], Formula]) -> None:
        self._libsbml = libsbml = import_libsbml()
        self._definitions = {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        self._resolve = resolve
        self._names = {
            getattr(libsbml, f"AST_{kind}{name.upper()}", None): name
            for name in _OPERATIONS
            for kind in ("", "FUNCTION_", "LOGICAL_", "RELATIONAL_")
        }
        self._refused = {
            libsbml.AST_NAME_TIME: "depends on time",
            libsbml.AST_FUNCTION_DELAY: "has a delay",
            libsbml.AST_FUNCTION_RATE_OF: "uses rateOf",
        }
        self._owners: list[str] = []
        self._depth = self._nodes = 0

    def translate(
        self,
        tree: Any,
        owner: str,
        local: Mapping[str, Formula] | None = None,
        then: Callable[[Formula], Formula] = lambda formula: formula,
    ) -> Formula:
        """Return `then` of a tree's formula, which errors call `owner`."""
        if owner in self._owners:
            raise ValueError(
                f"{owner} is defined in terms of itself. Break the circle."
            )
        if not self._owners:
            self._nodes = 0
        self._owners.append(owner)
        formula = then(self._formula(tree, local or {}))
        self._owners.pop()
        return formula

    def _error(self, fault: str) -> ValueError:
        first, last = self._owners[0], self._owners[-1]
        through = f", through {last[0].lower()}{last[1:]}," if last != first else ""
        return ValueError(f"{first}{through} {fault}")

    def _formula(self, node: Any, local: Mapping[str, Formula]) -> Formula:
        if node is None:
            raise self._error("has no formula. Give it one.")
        self._count(1)
        self._depth += 1
        # A rule or a function takes as many of Python's frames as three levels.
        if self._depth + 2 * len(self._owners) > MOST_DEPTH:
            raise self._error(f"is nested deeper than the limit of {MOST_DEPTH}.")
        formula = self._node(node, local)
        self._depth -= 1
        return formula

    def _count(self, nodes: int) -> None:
        self._nodes += nodes
        if self._nodes > MOST_NODES:
            raise self._error(f"has more than the limit of {MOST_NODES:,} operations.")

    def _node(self, node: Any, local: Mapping[str, Formula]) -> Formula:
        libsbml, kind = self._libsbml, node.getType()
        if kind in self._refused:
            raise self._error(
                f"{self._refused[kind]}, which has no stationary meaning. Replace that "
                "by a constant, or by further reactions."
            )
        if kind == libsbml.AST_NAME:
            return self._name((node.getName() or "").strip(), local)
        if kind == libsbml.AST_CONSTANT_E or kind == libsbml.AST_CONSTANT_PI:
            return math.e if kind == libsbml.AST_CONSTANT_E else math.pi
        if node.isNumber() or node.isConstant():
            return float(node.getValue())
        operands = [self._formula(child, local) for child in self._operands(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._call(node.getName(), operands)
        name = self._names.get(kind)
        if name is None:
            raise self._error(f"uses {node.getName()!r}, which is not supported.")
        if name == "minus" and len(operands) == 1:
            operands.insert(0, 0.0)
        if name not in _VARIADIC and len(operands) != 1 + (name in _BINARY):
            raise self._error(f"gives {name!r} {len(operands)} operands. Correct it.")
        return combine(name, *operands)

    def _operands(self, node: Any) -> Iterator[Any]:
        """Yield the children, undoing the nesting of a long sum or product."""
        kind = node.getType()
        flattens = kind in (self._libsbml.AST_PLUS, self._libsbml.AST_TIMES)
        pending = [node]
        while pending:
            part = pending.pop()
            if part is node or (flattens and part.getType() == kind):
                pending += map(part.getChild, reversed(range(part.getNumChildren())))
            else:
                yield part

    def _name(self, name: str, local: Mapping[str, Formula]) -> Formula:
        if name in local:
            self._admit(local[name])
        formula = local[name] if name in local else self._resolve(name)
        if formula is None:
            raise self._error(f"uses {name!r}, which has no value. Give it one.")
        return formula

    def _admit(self, argument: Formula) -> None:
        """Count a function's argument against the limits, each time that it is used."""
        level, depth = [argument], self._depth
        while level:
            self._count(len(level))
            level = [x for part in level if isinstance(part, tuple) for x in part[1:]]
            if (depth := depth + 1) > MOST_DEPTH:
                raise self._error(f"is nested deeper than the limit of {MOST_DEPTH}.")

    def _call(self, name: str, operands: list[Formula]) -> Formula:
        definition = self._definitions.get(name)
        if definition is None:
            raise self._error(f"calls {name!r}, which is not defined. Define it.")
        count = definition.getNumArguments()
        if count != len(operands):
            raise self._error(f"gives {name!r} {len(operands)} arguments, not {count}.")
        names = [definition.getArgument(i).getName() for i in range(count)]
        arguments = dict(zip(names, operands, strict=True))
        return self.translate(definition.getBody(), f"Function {name!r}", arguments)
