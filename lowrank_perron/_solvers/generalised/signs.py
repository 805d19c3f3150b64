"""Checking that F is nonnegative, and that M is not positive off its diagonal."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ..._operators.grid import GridOperator, is_black_box
from ..._operators.terms import count_entries
from ..._proof.links import MatrixLinks
from ..._proof.magnitudes import SIGN_NOISE
from ..._proof.pencil import term_signs

_CHEAP_ENTRIES = 2 * 10**6  # assembled in a tenth of a second
_USUAL_ENTRIES = (
    30  # in a column, up to which the matrix costs as little as an LU's fill
)
_PROBES = 8  # columns of a black box to look at
_PROBED_STATES = 2**22
_PROBE_NOISE = 1e-10  # of a column's largest entry, as a product by FFT leaves it

SINGULAR = (
    "M must be a nonsingular M-matrix, but it has an eigenvalue whose real part is not "
    "positive, to within round-off. Check that from every state there is a way to be "
    "lost, and that no growth is in M: that belongs in F."
)


def check(F: GridOperator, M: GridOperator) -> str:
    """Raise at a wrong sign. Return what keeps the signs from being proved, if any."""
    obstacles = [_check_one(F, "F"), _check_one(-M, "M")]
    return next(filter(None, obstacles), "")


def is_cheap_to_assemble(operator: GridOperator) -> bool:
    """Say whether the entries are known, and not many more than the states."""
    if is_black_box(operator):
        return False
    most = max(_CHEAP_ENTRIES, _USUAL_ENTRIES * operator.shape[0])
    return operator._terms is None or count_entries(operator._terms) <= most


def nonnegative(matrix: sparse.csr_array, name: str) -> sparse.csr_array:
    """Clear a matrix of the library's own of negative round-off, or raise."""
    if (least := matrix.data.min(initial=0)) < -SIGN_NOISE * matrix.data.max(initial=0):
        at = matrix.data.argmin()
        row = int(np.searchsorted(matrix.indptr, at, "right")) - 1
        raise _wrong_sign(name, least, row, int(matrix.indices[at]))
    np.maximum(matrix.data, 0, out=matrix.data)
    matrix.eliminate_zeros()
    return matrix


def loss_links(negated: sparse.csr_array) -> MatrixLinks:
    """Split the library's own copy of -M, or raise unless it is Metzler."""
    diagonal = negated.diagonal()
    rows = np.repeat(np.arange(len(diagonal)), np.diff(negated.indptr))
    negated.data[rows == negated.indices] = 0
    return MatrixLinks(nonnegative(negated, "M"), diagonal)


def _check_one(operator: GridOperator, name: str) -> str:
    """Check F, or -M less its diagonal."""
    terms, is_whole = operator._terms, name == "F"
    if is_black_box(operator):
        _probe(operator, name)
        return f"{name} is a black box"
    if terms is not None:
        signs = term_signs(terms, with_diagonal=is_whole)
        if signs.entry:
            raise _wrong_sign(name, signs.entry, signs.row, signs.column)
        if signs.proved:
            return ""
        if count_entries(terms) > _CHEAP_ENTRIES:
            return f"{name} has terms of both signs, and too many entries to examine"
    if is_whole:
        nonnegative(operator._assemble(), name)
    else:
        loss_links(operator._assemble())
    return ""


def _probe(operator: GridOperator, name: str) -> None:
    size = operator.shape[0]
    if size > _PROBED_STATES:
        return
    for column in np.random.default_rng(0).integers(size, size=_PROBES).tolist():
        image = operator._matvec(np.eye(1, size, column)[0])
        floor = -_PROBE_NOISE * np.abs(image).max()
        image[column] *= name == "F"
        if image.min() < floor:
            raise _wrong_sign(name, image.min(), int(image.argmin()), column)


def _wrong_sign(name: str, entry: float, row: Any, column: Any) -> ValueError:
    """Describe a negative entry of F or of -M."""
    where = f"in row {row}, column {column}"
    if name == "F":
        return ValueError(
            f"With M given, A is F and must be nonnegative, but it has {entry:.6g} "
            f"{where}. Keep births or fission in F, and move every loss to M."
        )
    return ValueError(
        f"M must be an M-matrix, with no positive entry off its diagonal, but it has "
        f"{-entry:.6g} {where}. If it is a generator, pass -M. If it is a matrix P of "
        "survival, pass I - P. For a mass matrix, use scipy.sparse.linalg.eigs."
    )
