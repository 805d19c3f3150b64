"""The sums of the columns or the rows, which tell a chain and its rates of killing.

A sum that is only the round-off of its line counts as zero, as its author meant it.
What is thereby ignored is a diagonal matrix. It moves the Perron root by no more than
its largest entry, the *slack*, and a bracket on the root is widened by that.

There is one exception. A killed chain is defined by its rates, so what mere addition of
those leaves in its diagonal is no killing, and no slack: it would hide any slow decay.

Any other sum is found to full relative accuracy, by the error-free extraction of Rump,
Ogita and Oishi (Accurate floating-point summation, part I, 2008).
"""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._operators.factor import Factor, is_diagonal
from .._types import EPS, Array, Shape
from .entries import LocalTerm
from .nonnegative import is_nonnegative, vanishes
from .products import CANCELLED, Products, extremes

#: The sums of a chain in continuous time, and of one in discrete time.
LEVELS = 0.0, 1.0
_CACHED_ENTRIES = 2**15  # of a dense matrix, summed at a time
_PLAIN = 1e-9  # of the largest entries: far above the round-off of any sum
_KNOWN_RATE = 1e-6  # a rate of killing with a larger relative error adds to the slack


class Kind(enum.Enum):
    """What the sums say of an operator, if it is Metzler."""

    #: All are equal. That `level` is the root: 0 in continuous time, 1 in discrete.
    CHAIN = "chain"
    #: None exceeds the level, 0 or 1. The root is the level less a rate of decay.
    KILLED = "killed"
    GENERAL = "general"
    UNKNOWN = "unknown"


class Sums(NamedTuple):
    """What the sums show an operator to be."""

    kind: Kind
    level: float = 0.0
    by_rows: bool = False
    slack: float = 0.0


class Leak(NamedTuple):
    """The sums state by state: line j has ``level - killing[j]``, within `slack`."""

    level: float
    #: Nonnegative, or None for a chain.
    killing: Array | None = None
    #: The relative error of `killing`.
    error: float = 0.0
    slack: float = 0.0
    by_rows: bool = False

    @property
    def sums(self) -> Sums:
        kind = Kind.CHAIN if self.killing is None else Kind.KILLED
        return Sums(kind, self.level, self.by_rows, self.slack)


class LineSums(NamedTuple):
    """The sum of each line, as ``leading + rest``."""

    leading: Array
    rest: Array
    #: A bound on the error of that, and the round-off that making the line may leave.
    error: Array
    noise: Array
    #: The part of the noise that adding up its rates, for its diagonal, may leave.
    rounding: Array
    #: What was taken for zero before they were listed, as in `Products`.
    dropped: float = 0.0
    rounded: float = 0.0

    @classmethod
    def of(cls, matrix: Any, by_rows: bool) -> LineSums:
        """Sum a dense array or a CSR matrix, with no error of first order."""
        size = matrix.shape[0]
        if sparse.issparse(matrix):
            lines = matrix.indices
            if by_rows:
                lines = np.repeat(np.arange(size), np.diff(matrix.indptr))
            counts = np.bincount(lines, minlength=size)
            sizes = np.bincount(lines, np.abs(matrix.data), size)
            parts = _extracted(matrix.data, _carrier(sizes)[lines])
            leading, rest, lost = (np.bincount(lines, part, size) for part in parts)
        else:
            counts, step = np.full(size, size), max(1, _CACHED_ENTRIES // size)
            sizes, leading, rest, lost = np.zeros((4, size))
            for start in range(0, size, step):
                at = slice(start, start + step)
                block = matrix[at] if by_rows else matrix[:, at].T
                sizes[at] = np.abs(block).sum(axis=1)
                parts = _extracted(block, _carrier(sizes[at])[:, None])
                leading[at], rest[at], lost[at] = (part.sum(axis=1) for part in parts)
        noise = (CANCELLED + EPS * np.sqrt(counts)) * sizes
        rounding = (
            EPS / 2 * (np.maximum(counts - 2, 0) * sizes + counts * np.abs(leading))
        )
        return cls(leading, rest, EPS * counts * lost, noise, rounding)

    def plus(self, f: Products) -> LineSums:
        """Add the sums of some terms."""
        values, error, noise = f.at_every_state()
        return LineSums(
            self.leading,
            self.rest + values,
            self.error + error,
            self.noise + noise,
            self.rounding + 2 * error,
            f.dropped,
            f.rounded,
        )

    def shared(self) -> tuple[float, float] | None:
        """Return a value that all have, 0 or 1 if possible, and how far any is off."""
        sums = self.leading + self.rest
        low, high = np.max(sums - self.noise), np.min(sums + self.noise)
        if low > high:
            return None
        value = _round_value(low, high)
        miss = np.max(np.abs(self.below(value)) + self.error)
        return value, float(miss) + self.dropped + self.rounded

    def unexplained(self, ignored: Array) -> float:
        """Return the largest of these sums that is more than the `rounding`."""
        return float(ignored.max(where=ignored > self.rounding, initial=0))

    def below(self, level: Array | float) -> Array:
        """Return how far each sum is below `level`."""
        return (level - self.leading) - self.rest


def _carrier(sizes: Array) -> Array:
    """Return powers of two so large that multiples of their last place add exactly."""
    return np.ldexp(1.0, np.frexp(sizes)[1] + 2)


def _extracted(values: Array, carrier: Array) -> tuple[Array, Array, Array]:
    leading = (carrier + values) - carrier
    rest = values - leading
    return leading, rest, np.abs(rest)


def _round_value(low: float, high: float) -> float:
    return next((x for x in LEVELS if low <= x <= high), float(low + high) / 2)


def find_leak(sums: LineSums, levels: Sequence[float], by_rows: bool) -> Leak | None:
    """Recognise a chain, or one that is killed below one of the `levels`."""
    shared = sums.shared()
    for level in levels if shared is None or shared[0] not in (0, 1) else ():
        killing = sums.below(level)
        is_real = killing > sums.noise
        # An operator whose lines are all killed alike is a chain at a lower level.
        if (killing >= -sums.noise).all() and (shared is None or not is_real.all()):
            is_known = is_real & (sums.error <= _KNOWN_RATE * killing)
            error = np.max(sums.error[is_known] / killing[is_known], initial=0)
            ignored = sums.unexplained((np.abs(killing) + sums.error) * ~is_real)
            unsure = float(sums.error.max(where=is_real & ~is_known, initial=0))
            slack = sums.dropped + max(ignored, unsure)
            return Leak(level, killing * is_real, error + 2 * EPS, slack, by_rows)
    return shared and Leak(shared[0], None, 0.0, shared[1], by_rows)


def _rough_sums(matrix: Any, by_rows: bool) -> Array:
    if by_rows or not sparse.issparse(matrix):
        ones = np.ones(matrix.shape[0])
        return matrix @ ones if by_rows else ones @ matrix
    return np.bincount(matrix.indices, matrix.data, matrix.shape[0])


def may_leak(matrix: Any, by_rows: bool) -> bool:
    """Rule out most Metzler matrices that are no chains, by one product."""
    sums = _rough_sums(matrix, by_rows)
    sizes = np.abs(sums) + 2 * np.abs(matrix.diagonal())
    blur = (CANCELLED + 2 * EPS * len(sums)) * sizes
    return bool((sums - blur).max() <= max(1.0, (sums + blur).min()))


def term_sums(shape: Shape, terms: Sequence[LocalTerm], by_rows: bool) -> Products:
    """Return the line sums of some terms.

    Each factor is first cleared of its own round-off. A slow rate of killing is then
    not lost in that of fast rates elsewhere.
    """
    factors = {factor for _, own in terms for factor in own.values()}
    found = {factor: _factor_sums(factor, by_rows) for factor in factors}
    parts = [(w, {k: found[f][0] for k, f in own.items()}) for w, own in terms]
    products = Products(shape, parts)
    for weight, own in terms:
        # By the product rule, with each other factor at its largest.
        size, errors = abs(weight), np.zeros(2)
        for sums, *ignored in map(found.__getitem__, own.values()):
            largest = float(np.abs(sums).max())
            errors = errors * (largest + sum(ignored)) + size * np.array(ignored)
            size *= largest
        products.dropped += float(errors[0])
        products.rounded += float(errors[1])
    return products


def _factor_sums(factor: Factor, by_rows: bool) -> tuple[Array, float, float]:
    """Return the sums of a factor's lines, and what is `dropped` and `rounded`."""
    if is_diagonal(factor):
        return factor.diagonal(), 0.0, 0.0
    found = LineSums.of(entries_of(factor), by_rows)
    sums = found.leading + found.rest
    if shared := found.shared():
        kept = np.full(factor.size, shared[0])
    else:
        kept = sums * (np.abs(sums) > found.noise)
    ignored = np.abs(found.below(kept)) + found.error
    return kept, found.unexplained(ignored), float(ignored.max())


def entries_of(factor: Factor) -> Any:
    """Return a factor's own storage, which must not be modified."""
    return factor.tosparse() if factor.is_sparse else factor.toarray()


def rules_out_leak(
    terms: Sequence[LocalTerm], by_rows: bool, level: float, misfit: float
) -> bool:
    """Say whether two states plainly show sums that are unequal, and pass `level`."""

    @functools.cache
    def sums(factor: Factor) -> Array:
        if is_diagonal(factor):
            return factor.diagonal()
        return _rough_sums(entries_of(factor), by_rows)

    weights = np.array([weight for weight, _ in terms])
    vectors = [{axis: sums(f) for axis, f in own.items()} for _, own in terms]
    low, high = extremes(weights, vectors)
    sizes = [math.prod(f.largest for f in own.values()) for _, own in terms]
    margin = misfit + _PLAIN * (np.abs(weights) @ sizes + abs(high))
    return bool(high - margin > max(level, low + margin))


def of_products(
    f: Products, levels: Sequence[float], by_rows: bool, misfit: float
) -> Sums:
    """Do as `find_leak`, on a grid whose states are too many to list."""
    low, high = f.extremes()
    noise, answers = misfit + float(f.noises.sum()), []

    def found(kind: Kind, level: float, killing: Products) -> Sums:
        cancels = kind is Kind.CHAIN or not killing.is_positive().all()
        rounding = float(killing.noises.sum()) * (len(f.weights) + 4) if cancels else 0
        ignored = killing.dropped + killing.rounded * (kind is Kind.CHAIN)
        return Sums(kind, level, by_rows, ignored + 2 * misfit + rounding)

    if high - low <= 2 * noise and math.isfinite(noise):
        level = _round_value(high - noise, low + noise)
        answers.append(vanishes(killing := f.subtracted_from(level), misfit))
        if answers[-1]:
            return found(Kind.CHAIN, level, killing)
    for level in levels:
        answers.append(is_nonnegative(killing := f.subtracted_from(level), misfit))
        if answers[-1]:
            return found(Kind.KILLED, level, killing)
    return Sums(Kind.UNKNOWN if None in answers else Kind.GENERAL)
