"""Models on many axes, as the fields that use DMRG or simulation write them."""

import itertools

import numpy as np
from hard_families import EMPTY, FILL, FULL, SPIN
from hard_references import scaled
from many_axes_family import Case, down, up

#: Zachary's (1977) graph: for each member of the club, the later ones that they meet.
KARATE_CLUB = {
    0: (1, 2, 3, 4, 5, 6, 7, 8, 10, 11, 12, 13, 17, 19, 21, 31),
    1: (2, 3, 7, 13, 17, 19, 21, 30), 2: (3, 7, 8, 9, 13, 27, 28, 32), 3: (7, 12, 13),
    4: (6, 10), 5: (6, 10, 16), 6: (16,), 8: (30, 32, 33), 9: (33,), 13: (33,),
    14: (32, 33), 15: (32, 33), 18: (32, 33), 19: (33,), 20: (32, 33), 22: (32, 33),
    23: (25, 27, 29, 32, 33), 24: (25, 27, 31), 25: (31,), 26: (29, 33), 27: (33,),
    28: (31, 33), 29: (32, 33), 30: (32, 33), 31: (32, 33), 32: (33,),
}  # fmt: skip


def east(n, symmetric=False, c=0.2, s=-0.1):
    """Return the terms of the East model's generator, with each flip tilted by -s."""
    rise, fall = [np.sqrt(c * (1 - c))] * 2 if symmetric else (c, 1 - c)
    flip = np.exp(-s) * (rise * FILL + fall * EMPTY).T - np.diag([c, 1 - c])
    return [{0: flip}] + [{k - 1: FULL, k: flip} for k in range(1, n)]


def ising(n):
    """Return the terms of minus the critical transverse-field Ising Hamiltonian."""
    bonds = [{k - 1: SPIN, k: SPIN} for k in range(1, n)]
    return bonds + [{k: FILL + EMPTY} for k in range(n)]


def heisenberg(n):
    """Return the terms of minus the antiferromagnet, with Marshall's signs."""
    pairs = (FILL / 2, EMPTY), (EMPTY / 2, FILL), (-SPIN / 2, SPIN / 2)
    return [{k - 1: a, k: b} for k in range(1, n) for a, b in pairs]


# Each chain comes with functions that have the same mean, as lists of products. The
# first is the plain one. A second averages over the line, which helps a simulation.


def _average(terms):
    return [scaled(term, 1 / len(terms)) for term in terms]


def _rate(event):
    return {k: np.ravel(f.sum(axis=1)) if f.ndim == 2 else f for k, f in event.items()}


def karate_club(n):
    """An SIS epidemic among the first n members, with rare infections from outside."""
    events = [{k: move} for k in range(n) for move in (EMPTY, 0.01 * FILL)]
    edges = ((i, j) for i, later in KARATE_CLUB.items() for j in later if j < n)
    for edge in edges:
        events += [{i: 0.3 * FULL, j: FILL} for i, j in itertools.permutations(edge)]
    prevalence = _average([{k: FULL} for k in range(n)])
    return Case((2,) * n, events), {"prevalence": prevalence}


def _lane(n, inflow, outflow):
    hops = [{k - 1: EMPTY, k: FILL} for k in range(1, n)]
    return [{0: inflow * FILL}, *hops, {n - 1: outflow * EMPTY}]


def tasep(n):
    """The totally asymmetric exclusion process, with unit rates."""
    events = _lane(n, 1.0, 1.0)
    flows = list(map(_rate, events))
    means = {"current": flows[-1:], "the same, over all bonds": _average(flows)}
    return Case((2,) * n, events), means


def langmuir(n):
    """The same with attachment and detachment, which hold a shock in the bulk."""
    events = _lane(n, 0.2, 0.6)
    events += [{k: move / n} for k in range(n) for move in (0.3 * FILL, 0.1 * EMPTY)]
    return Case((2,) * n, events), {"density": _average([{k: FULL} for k in range(n)])}


def repressilator(genes, messages=16, proteins=48):
    """A ring of genes, each with an mRNA and a protein that represses the next."""
    m, p, events = np.arange(float(messages)), np.arange(float(proteins)), []
    for rna in range(0, 2 * genes, 2):
        events += [
            {(rna - 1) % (2 * genes): 0.1 + 4 / (1 + (p / 5) ** 2), rna: up(messages)},
            {rna: down(messages, m)},
            {rna: m, rna + 1: up(proteins)},
            {rna + 1: down(proteins, p / 4)},
        ]
    count = _average([{k: p} for k in range(1, 2 * genes, 2)])
    return Case((messages, proteins) * genes, events), {"protein count": count}


def production_line(machines, size=6):
    """Machines that fail only while they work, with a buffer between each two."""
    shape, events = (2, size) * (machines - 1) + (2,), []
    for k in range(0, len(shape), 2):
        moves = {k - 1: down(size), k + 1: up(size)}
        moves = {j: move for j, move in moves.items() if 0 <= j < len(shape)}
        work = {k: FULL} | moves
        events += [work, {k: 0.01 * EMPTY} | _rate(moves), {k: 0.1 * FILL}]
    return Case(shape, events), {"throughput": [_rate(work)]}
