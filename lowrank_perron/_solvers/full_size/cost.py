"""The predicted seconds of each kind of work, from counts alone.

The constants were fitted to SuperLU, OpenBLAS and scipy's sparse products on one core
of a server processor of 2024. Only their ratios decide anything.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._memory import fits_in_memory

#: A call into numpy or scipy, and the setting up and checking of a whole solve.
CALL, SOLVE = 1e-5, 1.5e-3
#: A pass over one entry of a vector, and one multiplication in a sparse product.
STREAM = 8e-10
#: One multiplication in a product of dense matrices.
BLAS = 6e-11
#: Assembling one entry from terms; and splitting it off, searching it and scaling it.
ASSEMBLY, ANALYSIS = 2e-8, 1e-7
#: The bytes for an entry of the matrix with its copies, and for a state's vectors.
ENTRY_BYTES, STATE_BYTES = 60, 400
#: Seconds that a surer method is worth at once, and after the cheaper one has failed.
PROMPT, PATIENCE = 0.2, 40.0

#: SuperLU's time for a state, an entry, a flop of the envelope and the cube of a front.
_STATE, _ENTRY, _FLOP, _FRONT = 2e-7, 6e-8, 2e-10, 7e-9
#: The fill of minimum degree: for a state and each halving, and for a squared front.
_PLANAR_FILL, _SOLID_FILL = 8, 20
_FILL_BYTES, _MOST_FILL = 16, 2**31  # SuperLU counts in 32 bits
#: LAPACK's time for a column of a band, and for each entry of that column.
_COLUMN, _BAND_ENTRY = 6e-8, 2.5e-8
#: The solves that go with the LU of a chain; and the LUs and solves of Noda's method.
_CHAIN_SOLVES, _NODA_LUS, _NODA_SOLVES = 6, 2, 70
#: The products of a Krylov solve and its proof: at the least, and for each level.
_FEWEST_PRODUCTS, _PRODUCTS_A_LEVEL = 16, 3.0
#: The passes over a vector that go with a product, in BiCGSTAB and in Arnoldi's method.
_SHORT_RECURRENCE, _LONG_RECURRENCE = 12, 30
#: How many times over an iteration is repeated to resolve the tails.
_TAIL_ROUNDS = 3


class Direct(NamedTuple):
    """The seconds of a factorisation with a chain's few solves, and of one solve."""

    seconds: float
    solve: float

    def whole(self, is_chain: bool) -> float:
        """Return the seconds to a proved eigenpair."""
        if is_chain:
            return self.seconds
        return _NODA_LUS * self.seconds + _NODA_SOLVES * self.solve


def _direct(factor: float, fill: float, size: float, n_bytes: float) -> Direct:
    solve = CALL + STREAM * (2 * fill + 20 * size)
    fits = fits_in_memory(n_bytes + STATE_BYTES * size)
    return Direct(factor + _CHAIN_SOLVES * solve if fits else math.inf, solve)


def dense_lu(size: float) -> Direct:
    """Price the LU of a whole matrix, with the blocks that it copies."""
    entries = float(size) ** 2
    factor = entries * (BLAS * size / 3 + 8 * STREAM)
    return _direct(factor, entries / 4, size, 16 * entries)


def band_lu(size: float, width: float) -> Direct:
    """Price LAPACK's LU of a band with this many diagonals on each side."""
    factor = size * (_COLUMN + width * (_BAND_ENTRY + BLAS * width))
    return _direct(factor, size * width, size, 24 * size * width)


def sparse_lu(
    size: float, entries: float, front: float, mean: float, envelope: float
) -> Direct:
    """Price SuperLU, from the largest and the mean level and the envelope's flops.

    The envelope is an upper bound. Dissection costs the cube of each separator.
    """
    dissection = _FRONT * max(front**3, size * front)
    factor = _STATE * size + _ENTRY * entries + min(_FLOP * envelope, dissection)
    planar = _PLANAR_FILL * size * math.log2(front + 1)
    fill = entries + min(2 * size * mean, max(planar, _SOLID_FILL * front**2))
    n_bytes = _FILL_BYTES * fill + ENTRY_BYTES * entries
    return _direct(factor, fill, size, n_bytes if fill < _MOST_FILL else math.inf)


def dense_eigenvalues(size: float) -> float:
    """Price all eigenvalues and an SVD, which take some 25 products of matrices."""
    return 25 * BLAS * float(size) ** 3


def sparse_product(size: float, entries: float) -> float:
    """Price a product with an assembled matrix."""
    return CALL + STREAM * (entries + 2 * size)


def krylov_step(product: float, size: float, is_chain: bool) -> float:
    """Price a product together with a Krylov method's own work."""
    passes = _SHORT_RECURRENCE if is_chain else _LONG_RECURRENCE
    return product + passes * (CALL / 5 + STREAM * size)


def krylov_steps(levels: float, tails: bool) -> float:
    """Predict the products: news must cross the graph, at one level a product."""
    steps = _FEWEST_PRODUCTS + _PRODUCTS_A_LEVEL * levels
    return steps * (_TAIL_ROUNDS if tails else 1)
