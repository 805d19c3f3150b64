"""Checks that rows hold probabilities or rates, as people type and print them."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._operators.factor import Dense, Diagonal, Factor, from_sparse, is_diagonal
from .._operators.matrix_free import MatrixFree, multiply
from .._operators.stochastic import off_diagonal, row_sums
from .._types import EPS, Array
from .._validation import check_finite

_CACHED_ENTRIES = 2**15  # a block this large is still in cache for its second pass
_TYPED_DIGITS = 1e-8  # a sum this close to its target was meant to reach it
_ROUNDINGS = 4  # in a number such as 1 - p - q, or one read from text
_DECIMALS = range(3, 9)  # with fewer, a miss is as likely a mistake or a leak
_SIGNIFICANT = range(6, 9)  # likewise; printf gives 6, and R gives 7
_HIDDEN_ENTRIES = 2  # zeros of a row that may have been small entries before printing
_WORST_MISS = 0.05  # past this, a table has too few digits to stand for its chain
_FIRST_LOOK = 64  # entries, which show at once that computed numbers were not printed
_KILLED = "A chain that loses mass is solved by eigs_nonneg_lowrank, on its transpose."


def input_precision(value: Any) -> float:
    """Return the relative round-off of the numbers as the user holds them."""
    if isinstance(value, list | tuple) and value:
        return input_precision(value[0])
    dtype = getattr(value, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "fc":
        return EPS
    return max(EPS, float(np.finfo(dtype).eps))


def check_stochastic(
    factor: Factor, name: str, precision: float, notes: list[str] | None = None
) -> Factor:
    """Return a row-stochastic factor, with sums that are 1 to float64 round-off."""
    sums, lowest = _scan(factor, name)
    if lowest < -_ROUNDINGS * precision:
        raise _negative_entry(
            factor,
            name,
            "Probabilities must be nonnegative, and so must rates off the diagonal.",
        )
    if lowest < 0:  # what is left of a probability computed as 1 - p - q
        clipped = from_sparse(factor.tosparse().maximum(0))
        return check_stochastic(clipped, name, precision, notes)
    miss = np.abs(sums - 1)
    if (row := _unexplained_row(factor, miss, name, precision, notes)) is not None:
        raise ValueError(
            f"{name} must be row-stochastic, but row {row} sums to {sums[row]:.10g}, "
            f"not 1. {_advice(factor, sums, row)}"
        )
    # A miss within the round-off of the sum itself is not worth a copy.
    noise = EPS * (2 if factor.is_sparse else 2 + np.sqrt(factor.size) / 2)
    if miss.max() <= noise:
        return factor
    return multiply(Diagonal(np.where(miss > 2 * EPS, 1 / sums, 1.0)), factor)


def check_rates(factor: Factor, name: str, remedy: str = "") -> None:
    """Raise ValueError if the factor is seen to have a negative entry."""
    if _scan(factor, name)[1] < 0:
        raise _negative_entry(factor, name, f"Rates must be nonnegative. {remedy}")


def check_generator(
    factor: Factor, name: str, precision: float, notes: list[str] | None = None
) -> Factor:
    """Return the off-diagonal rates of an explicit generator."""
    diagonal, rates = factor.diagonal(), off_diagonal(factor)
    check_rates(rates, name, "Only a generator's diagonal is negative.")
    outflow = row_sums(rates)
    miss = np.abs(diagonal + outflow)
    row = _unexplained_row(factor, miss, name, precision, notes, outflow)
    if row is not None:
        inflow = row_sums(rates.T)
        by_columns = np.abs(diagonal + inflow)
        remedy = (
            "Its columns do sum to 0, so pass its transpose."
            if _unexplained_row(factor.T, by_columns, name, precision, None, inflow)
            is None
            else "Set each diagonal entry to minus the other rates of its row. "
            + _KILLED
        )
        raise ValueError(
            f"{name} has a negative diagonal, as a generator does, but row {row} sums "
            f"to {diagonal[row] + outflow[row]:.10g}, not 0. {remedy}"
        )
    return rates


def check_total(values: Array, name: str, precision: float, notes: list[str]) -> Array:
    """Return nonnegative numbers that were meant to sum to 1, made to do so."""
    miss = abs(values.sum() - 1)
    if miss > _round_off(precision, len(values)):
        units, form = _printing(values, precision)
        if miss < min(units.sum() / 2, _WORST_MISS):
            notes.append(f"{name} is printed to {form}, and was scaled to sum to 1.")
        elif miss > _TYPED_DIGITS:
            raise ValueError(
                f"{name} must sum to 1, got {values.sum():.10g}. Divide them by "
                "their sum."
            )
    return values / values.sum()


def _round_off(precision: float, count: int) -> float:
    """Return how far, relatively, a computed sum of `count` numbers may miss."""
    return precision * (2 + np.sqrt(count))


def _unexplained_row(
    factor: Factor,
    miss: Array,
    name: str,
    precision: float,
    notes: list[str] | None,
    scale: Array | float = 1.0,
) -> int | None:
    """Return a row whose sum misses by more than round-off or printing explains."""
    wrong = miss > _round_off(precision, factor.size) * scale
    if not wrong.any():
        return None
    slack, form = _printing_slack(factor, precision)
    printed = wrong & (miss <= np.minimum(slack, _WORST_MISS * scale))
    wrong &= ~printed & (miss > _TYPED_DIGITS * scale)
    if wrong.any():
        return int(wrong.argmax())
    if printed.any() and notes is not None:
        notes.append(
            f"The entries of {name} are rounded to {form}, so its rows were corrected "
            f"for sums that missed by up to {miss.max():.1g}."
        )
    return None


def _printing_slack(factor: Factor, precision: float) -> tuple[Array | float, str]:
    """Return how far printing can have moved each row's sum, and the format."""
    if isinstance(factor, MatrixFree):
        return 0.0, ""
    held = factor.matrix[0] if isinstance(factor, Dense) else factor.tosparse().data
    if not _printing(held[held != 0][:_FIRST_LOOK], precision, exactly=False)[1]:
        return 0.0, ""
    rows, _, values = factor.entries()
    units, form = _printing(values, precision)
    slack = np.bincount(rows, units, factor.size) / 2
    if form.endswith("decimals"):
        zeros = factor.size - np.bincount(rows, minlength=factor.size)
        slack += np.minimum(zeros, _HIDDEN_ENTRIES) * units[0] / 2
    # Only ties in every entry reach the bound, and a typed leak often does.
    return slack * (1 - np.sqrt(EPS)), form


def _printing(
    values: Array, precision: float, exactly: bool = True
) -> tuple[Array, str]:
    """Return the unit of each number's last digit and the format, or zeros and "".

    Numbers that need fewer digits than any format has count unless `exactly`.
    """
    sizes = np.abs(values)
    with np.errstate(over="ignore"):
        leading = 10 ** np.floor(np.log10(np.where(sizes > 0, sizes, 1)) + 1)
    fits = []
    for base, digits, form in (
        (np.ones(len(sizes)), _DECIMALS, "decimals"),
        (leading, _SIGNIFICANT, "significant digits"),
    ):
        for count in range(digits.start - exactly, digits.stop):
            units = base * 10.0**-count
            with np.errstate(all="ignore"):
                rounded = np.round(sizes / units) * units
            if (np.abs(rounded - sizes) <= _ROUNDINGS * precision * sizes).all():
                if count in digits:
                    fits.append((units, f"{count} {form}"))
                break
    coarsest = max(fits, key=lambda fit: fit[0].sum(), default=None)
    return coarsest or (np.zeros(len(sizes)), "")


def _advice(factor: Factor, sums: Array, row: int) -> str:
    """Name the likeliest reason why the rows do not sum to 1, and its remedy."""
    try:
        columns = row_sums(factor.T)
    except NotImplementedError:
        columns = sums
    misses = {
        "Its columns do sum to 1, so pass its transpose.": columns - 1,
        "Its rows sum to 100, so if these are percentages divide by 100.": sums / 100
        - 1,
        "Its columns sum to 100, so if these are percentages pass its transpose, "
        "divided by 100.": columns / 100 - 1,
    }
    cause = min(misses, key=lambda text: np.abs(misses[text]).max())
    if np.abs(misses[cause]).max() < min(_WORST_MISS, np.abs(sums - 1).max() / 2):
        return cause
    if sums[row] == 0:
        remedy = "Give a state that is never left a 1 on the diagonal."
    else:
        remedy = "Divide each row by its sum, as in P / P.sum(axis=1, keepdims=True)."
    if not isinstance(factor, MatrixFree) and not factor.diagonal().any():
        return (
            f"{remedy} But if these are rates, in continuous time, that gives another "
            "chain: instead set each diagonal entry to minus the sum of its row, as in "
            "Q - np.diag(Q.sum(axis=1)), or use MarkovGenerator."
        )
    if sums.max() < 1 + _TYPED_DIGITS:
        remedy += f" {_KILLED}"
    return remedy


def _scan(factor: Factor, name: str) -> tuple[Array, float]:
    """Return the row sums and the least entry, reading the memory once."""
    if isinstance(factor, MatrixFree):
        return row_sums(factor), 0.0
    with np.errstate(invalid="ignore", over="ignore"):
        if isinstance(factor, Dense):
            sums, lowest = _scan_dense(factor.matrix)
        else:
            entries = (
                factor.diagonal() if is_diagonal(factor) else factor.tosparse().data
            )
            sums, lowest = row_sums(factor), entries.min(initial=0)
    check_finite(sums, name)
    return sums, float(lowest)


def _scan_dense(matrix: Array) -> tuple[Array, float]:
    size = len(matrix)
    step = max(1, _CACHED_ENTRIES // size)
    sums, ones, lowest = np.zeros(size), np.ones(size), 0.0
    for start in range(0, size, step):
        part = slice(start, start + step)
        if matrix.flags.f_contiguous:
            block = matrix[:, part]
            sums += block @ ones[part]
        else:
            block = matrix[part]
            sums[part] = block @ ones
        lowest = min(lowest, block.min())
    return sums, lowest


def _negative_entry(factor: Factor, name: str, remedy: str) -> ValueError:
    entries = factor.tosparse().tocoo()
    worst = np.argmin(entries.data)
    return ValueError(
        f"{name} has the negative entry {entries.data[worst]:.6g} in row "
        f"{entries.row[worst]}, column {entries.col[worst]}. {remedy}".rstrip()
    )
