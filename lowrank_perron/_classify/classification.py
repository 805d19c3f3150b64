"""The facts about one operator. Each is found when first asked for, and then kept."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from .._memory import fits_in_memory
from .._operators import cores as operator_cores
from .._operators.factor import Identity, Sparse
from .._operators.grid import GridOperator, is_black_box
from .._operators.terms import Term, has_matrix_free
from .._proof.links import is_plainly_metzler, matrix_links
from .._results.cores import Cores, contracted
from .._types import Array
from . import conserved, entries, sums
from .cores import CoreSums
from .nonnegative import Undecided, nonnegative_train
from .products import Products
from .sums import Kind, Leak, LineSums, Sums

#: The states of a grid are listed, which is the sharper test, if they are no more than
#: the first; or than the second, where nothing else decides.
_FEW_STATES, _MOST_STATES = 2**16, 2**22
_STATE_BYTES = 100


class Classification:
    """What an operator is. None and `Kind.UNKNOWN` mean that it could not be told.

    `level` is given for an operator that is declared to be a chain.
    """

    def __init__(self, operator: GridOperator, level: float | None = None) -> None:
        self._operator, self._shape = operator, operator.grid_shape
        self._declared = operator._chain_eigenvalue if level is None else level
        self._leaks: dict[bool, Leak | None] = {}
        #: The cores of an operator that has no terms.
        self._cores = operator._cores if operator._terms is None else None

    @classmethod
    def of_matrix(cls, matrix: sparse.csr_array) -> Classification:
        """Return that of a matrix on one axis."""
        operator = GridOperator((matrix.shape[0], 1))
        operator._terms = (Term(1.0, Sparse(matrix), Identity(1)),)
        return cls(operator)

    @classmethod
    def unknown(cls, operator: GridOperator) -> Classification:
        """Return one that claims nothing, for a problem other than ``A x = w x``."""
        facts = cls(operator)
        facts._sums, facts.is_metzler = Sums(Kind.UNKNOWN), None
        return facts

    def transposed(self, operator: GridOperator) -> Classification:
        """Return that of the transpose, whose own terms may have lost a slow rate."""
        if self.kind in (Kind.CHAIN, Kind.KILLED):
            return _Transposed(operator, self)
        return Classification(operator)

    @property
    def kind(self) -> Kind:
        """Chain, killed or general, by its sums. Only a Metzler operator is either."""
        return self._sums.kind

    @property
    def level(self) -> float:
        """The root of a chain, or the bound, 0 or 1, on the sums of a killed one."""
        return self._sums.level

    @property
    def by_rows(self) -> bool:
        """Whether the rows have those sums, so that it acts on functions."""
        return self._sums.by_rows

    @property
    def slack(self) -> float:
        """How far the sums that were taken for zero could move the root."""
        return self._sums.slack

    @property
    def chain_eigenvalue(self) -> float | None:
        """The sum of every column, if the operator is a chain on distributions."""
        return self.level if self.kind is Kind.CHAIN and not self.by_rows else None

    @property
    def may_be_markov(self) -> bool:
        """Whether it has a `chain_eigenvalue`, and no rate is known to be negative."""
        return self.chain_eigenvalue is not None and self.is_metzler is not False

    @property
    def leak(self) -> Leak | None:
        """The sums state by state, for a solve at full size. None if it is general."""
        if self.kind is Kind.CHAIN:
            return Leak(self.level, None, 0.0, self.slack, self.by_rows)
        return self._leak(self.by_rows) if self.kind is Kind.KILLED else None

    def killing(self, order: Sequence[int]) -> Cores | None:
        """Return a killed chain's rate of killing at each state, as nonnegative cores.

        They are for the axes in `order`. None means that no small train was found.
        """
        if self.kind is not Kind.KILLED:
            return None
        with contextlib.suppress(Undecided):
            if self._cores:
                train = operator_cores.reordered(self._cores, order)
                return CoreSums(train, self.by_rows).killing(self.level)
            if self._terms is not None:
                found = _line_sums(self._operator._recovered(), self.by_rows)
                return nonnegative_train(found.subtracted_from(self.level), order)
        return None

    @cached_property
    def is_metzler(self) -> bool | None:
        """Whether no entry off the diagonal is negative."""
        operator = self._operator
        if operator._chain_eigenvalue is not None:
            return True
        if is_black_box(operator):
            return None
        if self._cores:
            return operator_cores.is_nonnegative(self._cores) or None
        if operator._terms is None:
            terms, matrix = operator._split()
            assert matrix is not None
            if terms:  # either part may make up for the other
                is_plain = all(map(is_plainly_metzler, terms))
                return (is_plain and matrix_links(matrix) is not None) or None
            return matrix_links(matrix) is not None
        if all(map(is_plainly_metzler, operator._terms)):
            return True
        moves = self._moves
        return moves.are_nonnegative(operator._misfit.absolute) if moves else None

    @cached_property
    def symmetrising_logs(self) -> list[Array] | None:
        """Vectors g, one an axis, such that ``A[y, x] exp(g[x] - g[y])`` is symmetric.

        Here ``g[x]`` is the sum over the axes, and each vector's largest entry is zero.
        For a reversible chain, ``exp(2 g)`` is a stationary measure. All are zero if A
        is symmetric. None means that no such scaling was found.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            return self._moves.symmetrising_logs() if self._moves else None

    @cached_property
    def axis_classes(self) -> list[conserved.AxisClasses]:
        """The communicating classes of each axis. Empty if there are no terms."""
        terms = self._terms
        return [] if terms is None else conserved.axis_classes(self._shape, terms)

    @cached_property
    def conserved(self) -> conserved.Conserved:
        """The totals and remainders that the terms are seen to conserve."""
        if self._terms is None:
            return conserved.Conserved(np.empty((0, len(self._shape)), np.int64), {})
        return conserved.conserved(self._shape, self._terms)

    @property
    def is_split(self) -> bool:
        """Whether the grid is known to have several closed classes."""
        return self.conserved.exist or any(axis.is_split for axis in self.axis_classes)

    @cached_property
    def _terms(self) -> list[entries.LocalTerm] | None:
        terms = self._operator._recovered()._terms
        return None if terms is None else entries.local_terms(terms)

    @cached_property
    def _moves(self) -> entries.Moves | None:
        terms = self._operator._recovered()._terms
        if terms is None or has_matrix_free(terms):
            return None
        try:
            return entries.Moves(self._shape, self._terms or ())
        except Undecided:
            return None

    @cached_property
    def _sums(self) -> Sums:
        if self._declared is not None:
            return Sums(Kind.CHAIN, self._declared)
        if self._operator._without_generators() == ():
            return Sums(Kind.CHAIN, 0.0, False, self._operator._misfit.absolute)
        if is_black_box(self._operator):
            return Sums(Kind.UNKNOWN)
        columns = self._examine(by_rows=False)
        if columns.kind is Kind.CHAIN or columns[:2] == (Kind.KILLED, 0):
            return columns
        # The rows count only where they say more.
        rows = self._examine(by_rows=True)
        if rows.kind not in (Kind.CHAIN, Kind.KILLED):
            return rows if columns.kind is Kind.GENERAL else columns
        return columns if columns.kind is Kind.KILLED and rows.level >= 1 else rows

    def _examine(self, by_rows: bool) -> Sums:
        """Judge the sums of the rows or the columns, by the cheapest test that can."""
        operator, size = self._operator._flattened(), self._operator.shape[0]
        found = Sums(Kind.UNKNOWN)
        if self._cores and size > _FEW_STATES:
            return CoreSums(self._cores, by_rows).recognised(self._levels)
        if operator._terms is not None and size not in operator.grid_shape:
            misfit = operator._misfit.absolute
            terms = _summed_terms(operator, by_rows)
            if sums.rules_out_leak(terms, by_rows, self._levels[-1], misfit):
                return Sums(Kind.GENERAL)
            if size > _FEW_STATES:
                lines = _line_sums(operator, by_rows)
                found = sums.of_products(lines, self._levels, by_rows, misfit)
                if found.kind is not Kind.UNKNOWN or size > _MOST_STATES:
                    return found
        if not fits_in_memory(_STATE_BYTES * size):
            return found
        return leak.sums if (leak := self._leak(by_rows)) else Sums(Kind.GENERAL)

    @cached_property
    def _levels(self) -> tuple[float, ...]:
        """Those below which it may be killed. With a negative trace it has rates."""
        if self._cores:
            stays = [c.blocks[..., c.rows == c.columns] for c in self._cores]
            mean = contracted([blocks.mean(axis=2) for blocks in stays])
        else:
            terms, matrix = self._operator._flattened()._split()
            mean = 0.0 if matrix is None else matrix.diagonal().mean()
            for weight, own in entries.local_terms(terms):
                mean += weight * math.prod(f.diagonal().mean() for f in own.values())
        return sums.LEVELS if mean >= 0 else sums.LEVELS[:1]

    def _leak(self, by_rows: bool) -> Leak | None:
        if by_rows not in self._leaks:
            lines = self._listed_sums(by_rows)
            self._leaks[by_rows] = lines and sums.find_leak(
                lines, self._levels, by_rows
            )
        return self._leaks[by_rows]

    def _listed_sums(self, by_rows: bool) -> LineSums | None:
        """Return the sum of every line, or None if they are plainly of no chain."""
        if self._cores:
            return CoreSums(self._cores, by_rows).listed()
        operator, size = self._operator._flattened(), self._operator.shape[0]
        terms, matrix = operator._split()
        if (
            matrix is None
            and operator._remainder is None
            and size in operator.grid_shape
        ):
            (weight, own), *others = entries.local_terms(terms)
            if not others and weight == 1 and [f.size for f in own.values()] == [size]:
                terms, matrix = (), sums.entries_of(*own.values())  # a plain matrix
        if not terms:
            return (
                LineSums.of(matrix, by_rows) if sums.may_leak(matrix, by_rows) else None
            )
        lines = _line_sums(operator, by_rows)
        zeros = np.zeros(size)
        rest = LineSums(zeros, zeros, zeros, zeros, zeros)
        found = (rest if matrix is None else LineSums.of(matrix, by_rows)).plus(lines)
        misfit = operator._misfit.absolute
        return found._replace(error=found.error + misfit, noise=found.noise + misfit)


def _summed_terms(operator: GridOperator, by_rows: bool) -> list[entries.LocalTerm]:
    # Generators add nothing to a column's sum but the round-off of fast rates.
    terms = None if by_rows else operator._without_generators()
    return entries.local_terms(operator._split()[0] if terms is None else terms)


def _line_sums(operator: GridOperator, by_rows: bool) -> Products:
    return sums.term_sums(
        operator.grid_shape, _summed_terms(operator, by_rows), by_rows
    )


class _Transposed(Classification):
    """The transpose of a chain, killed or not: its rows are that one's columns."""

    def __init__(self, operator: GridOperator, original: Classification) -> None:
        super().__init__(operator)
        self._original = original
        self._sums = original._sums._replace(by_rows=not original.by_rows)

    def killing(self, order: Sequence[int]) -> Cores | None:
        return self._original.killing(order)

    def _leak(self, by_rows: bool) -> Leak | None:
        leak = self._original._leak(not by_rows)
        return leak and leak._replace(by_rows=by_rows)
