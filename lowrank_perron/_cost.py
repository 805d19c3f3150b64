"""The cost model: the predicted seconds of each kind of work, from counts alone.

Every price is a count of three things, whose times were fitted to OpenBLAS, SuperLU and
scipy's sparse products on one core of a server processor of 2024. No clock is read, so
a call is repeatable, and only the ratios of prices decide anything.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ._memory import fits_in_memory

#: A call into numpy; one entry of a pass through memory, or of a sparse product; and
#: one multiplication in a product of dense matrices.
_CALL, _ENTRY, _FLOP = 1.5e-6, 8e-10, 6e-11

#: The bytes for an entry of a matrix with its copies, and for a state's vectors.
ENTRY_BYTES, STATE_BYTES = 60, 400
#: Seconds that a surer method is worth at once, and after the cheaper one has failed.
PROMPT, PATIENCE = 0.2, 40.0
#: The V-cycles of an eigenpair and its proof: 20 on a smooth field, 100 on white noise.
CYCLES = 50


def seconds(calls: float = 0.0, flops: float = 0.0, entries: float = 0.0) -> float:
    """Return the time of so much work."""
    return _CALL * calls + _FLOP * flops + _ENTRY * entries


class Direct(NamedTuple):
    """The seconds of a factorisation with a chain's few solves, and of one solve."""

    seconds: float
    solve: float

    def whole(self, is_chain: bool) -> float:
        """Return the seconds to a proved eigenpair. Noda's method takes two LUs."""
        return self.seconds if is_chain else 2 * self.seconds + 70 * self.solve


def _direct(factor: float, fill: float, size: float, n_bytes: float) -> Direct:
    solve = seconds(7, entries=2 * fill + 20 * size)
    fits = fits_in_memory(n_bytes + STATE_BYTES * size)
    return Direct(factor + 6 * solve if fits else math.inf, solve)


def dense_lu(size: float) -> Direct:
    """Price the LU of a whole matrix, with the blocks that it copies."""
    entries = float(size) ** 2
    factor = seconds(flops=entries * size / 3, entries=8 * entries)
    return _direct(factor, entries / 4, size, 16 * entries)


def band_lu(size: float, width: float) -> Direct:
    """Price LAPACK's LU of a band with this many diagonals on each side."""
    factor = size * seconds(flops=width**2, entries=75 + 31 * width)
    return _direct(factor, size * width, size, 24 * size * width)


def sparse_lu(
    size: float, entries: float, front: float, mean: float, envelope: float
) -> Direct:
    """Price SuperLU, from the largest and the mean level and the envelope's flops.

    The envelope is an upper bound. Dissection costs the cube of each separator, and
    fills in n log n entries on a plane, or the square of a separator in a solid.
    """
    flops = min(3.3 * envelope, 117 * max(front**3, size * front))
    factor = seconds(flops=flops, entries=250 * size + 75 * entries)
    dissected = max(8 * size * math.log2(front + 1), 20 * front**2)
    fill = entries + min(2 * size * mean, dissected)
    n_bytes = 16 * fill + ENTRY_BYTES * entries
    is_countable = fill < 2**31  # SuperLU counts in 32 bits
    return _direct(factor, fill, size, n_bytes if is_countable else math.inf)


def dense_eigenvalues(size: float) -> float:
    """Price all eigenvalues and an SVD, which take some 25 products of matrices."""
    return seconds(flops=25 * float(size) ** 3)


def sparse_product(size: float, entries: float) -> float:
    """Price a product with an assembled matrix."""
    return seconds(7, entries=entries + 2 * size)


def assembly(terms: int, entries: float) -> float:
    """Price the assembly of some terms."""
    return seconds(27 * terms, entries=25 * entries)


def analysis(entries: float) -> float:
    """Price splitting a matrix, searching its graph and scaling it."""
    return seconds(entries=125 * entries)


def krylov_step(product: float, size: float, is_chain: bool) -> float:
    """Price a product with the passes of BiCGSTAB, or else of Arnoldi's method."""
    return product + (12 if is_chain else 30) * seconds(1.3, entries=size)


def krylov_steps(diameter: float, tails: bool) -> float:
    """Predict the products of a solve, which needs the graph's diameter at least."""
    return (16 + 3 * diameter) * (3 if tails else 1)


def multigrid(entries: float) -> float:
    """Price a set-up and `CYCLES` V-cycles, with the import of PyAMG."""
    fits = fits_in_memory(3 * ENTRY_BYTES * entries)
    return seconds(10**5, entries=(600 + 25 * CYCLES) * entries) if fits else math.inf


def factored_solve(terms: int, lines: int) -> float:
    """Price a whole solve in two factors. Many terms raise the rank as well."""
    work = 2500 * lines * (terms + 4) * (1 + terms / 200)
    return seconds(670 * (10 + terms), entries=work)


def alternating_step(terms: int, lines: int, rank: float) -> float:
    """Price the projections and decompositions of a step, without its LU."""
    return seconds(67 * (10 + terms), 1.7 * terms * lines * rank**2)


def banded_blocks(
    size: int, width: int, diagonals: int, rank: float, symmetric: bool
) -> float:
    """Price filling a band of blocks from so many diagonals, its LU and its solves."""
    factoring = (max(width, 1) * rank) ** 2 * (3.3 if symmetric else 20)
    filling = diagonals * (width + 1) * rank * (0.8 if symmetric else 2.5)
    return size * rank * seconds(flops=factoring + filling, entries=250)


def sparse_blocks(size: int, fill: int, rank: float) -> float:
    """Price SuperLU on blocks whose pattern has this fill, with its solves."""
    return fill * rank**2 * seconds(flops=17 * fill / size * rank, entries=125)


def subspace_step(
    terms: int, entries: int, lines: int, core: float, rank: float
) -> float:
    """Price a pass over the factors' entries, an LU of the core, and the sketches."""
    flops = core**3 + terms * (core**2 + 20 * lines * rank**2)
    return seconds(1000 + 133 * terms, 0.83 * flops, 1.25 * entries)


def factored_check(shape: tuple[int, ...], terms: int, rank: int) -> float:
    """Price a check in factors, which rarely evaluates more than 1000 whole lines."""
    return seconds(flops=3.3 * min(math.prod(shape), 1000 * sum(shape)) * rank * terms)


def train_check(n: int, rank: int) -> float:
    """Price the checker's pass over a core with n slices of this rank."""
    return n * seconds(flops=9 * rank**3)


def core_step(n: int, s: int, p: int, left: int, right: int, entries: int) -> float:
    """Price a Krylov step on a train's core (p, n, s).

    The operator's bonds are `left` and `right`, and its pattern has `entries`.
    """
    flops = p * s * (n * (p + s) * (left + right + 4) + 4 * (left + right) * entries)
    return seconds(40, 0.42 * flops, 25 * n * p * s)


def core_visit(step: float, steps: int) -> float:
    """Price all the work at a core. Its decompositions cost as much as five steps."""
    return seconds(467) + (steps + 5) * step


def core_dense(size: int) -> float:
    """Price forming a core's whole matrix, and its LU."""
    return seconds(flops=size**3 / 3, entries=10 * size**2)


def core_dense_within(time: float) -> int:
    """Return about the largest size whose `core_dense` is within this time."""
    time = max(time, 0.0)
    return int(min((3 * time / _FLOP) ** (1 / 3), (time / _ENTRY / 10) ** 0.5))


def core_halves(n: int, s: int, p: int) -> float:
    """Price the inverses of a core's axis joined to each of its bonds."""
    return seconds(flops=(n * s) ** 3 + (n * p) ** 3)


def core_band(size: int, width: float) -> float:
    """Price the LU of a core's band: infinite above half a gigabyte."""
    entries = 3 * width * size
    if entries > 2**26:
        return math.inf
    return seconds(flops=2 * width**2 * size, entries=12.5 * entries)


def sliced_check(shape: tuple[int, ...], terms: int) -> float:
    """Price the two certificates of a train of this shape, with their checks."""
    first, middle, last = shape
    return seconds(10**5 + 5000 * terms, entries=375 * terms * middle * (first + last))
