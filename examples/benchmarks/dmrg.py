"""Two-site DMRG for the top eigenvalue of a symmetric operator on a line of bits.

The terms couple neighbours only, and `start` holds one vector for each site. A pair of
sites gets `steps` of Lanczos, and is cut to `rank`. Each peer is set up by its call,
and returns an iterator that sweeps, and yields the root so far.
"""

import itertools
import logging

import numpy as np
from scipy import linalg


def _matrix(factor):
    return np.diag(factor) if factor.ndim == 1 else factor


def _operator_cores(terms, n):
    """Return cores (a, to, from, b). A bond's state 0 is before a term, and 1 after."""
    across = [[term for term in terms if set(term) == {k - 1, k}] for k in range(n + 1)]
    cores = [
        np.zeros((2 + len(a), 2, 2, 2 + len(b))) for a, b in itertools.pairwise(across)
    ]
    for k, core in enumerate(cores):
        core[0, :, :, 0] = core[1, :, :, 1] = np.eye(2)
        core[0, :, :, 1] = sum(_matrix(term[k]) for term in terms if set(term) == {k})
        for state, term in enumerate(across[k], 2):
            core[state, :, :, 1] = _matrix(term[k])
        for state, term in enumerate(across[k + 1], 2):
            core[0, :, :, state] = _matrix(term[k])
    return [cores[0][:1], *cores[1:-1], cores[-1][..., 1:2]]


def _with_site(block, core):
    """Add a site to a block, which is a stack of matrices, one for each bond state."""
    wider = np.tensordot(core, block, (0, 0)).transpose(2, 3, 0, 4, 1)
    return wider.reshape(len(wider), 2 * block.shape[1], -1)


def _lanczos(left, right, X, steps):
    """Return the top Ritz pair of ``X -> sum(left[b] @ X @ right[b].T)``."""
    basis, diagonal, beside = [X / np.linalg.norm(X)], [], []
    while True:
        Y = (left @ basis[-1] @ right.transpose(0, 2, 1)).sum(axis=0)
        diagonal.append(np.vdot(basis[-1], Y))
        Y -= diagonal[-1] * basis[-1] + (beside[-1] * basis[-2] if beside else 0)
        if len(basis) == steps or (norm := np.linalg.norm(Y)) < 1e-9:
            break
        basis.append(Y / norm)
        beside.append(norm)
    values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return values[-1], (vectors[:, -1] @ np.reshape(basis, (len(basis), -1))).reshape(
        X.shape
    )


def _passes(cores, start, rank, steps):
    n, mirrored = len(cores), [core.transpose(3, 1, 2, 0) for core in cores]
    sides, end = [cores, mirrored[::-1]], np.ones((1, 1, 1))
    # From each end: the blocks with their next site, and the bases they are cut to.
    bases = [[], [unit[:, None] for unit in start[:0:-1]]]
    blocks = [[_with_site(end, side[0])] for side in sides]
    for basis, core in zip(bases[1][:-1], sides[1][1:], strict=False):
        blocks[1].append(_with_site(basis.T @ blocks[1][-1] @ basis, core))
    X = start[0][:, None] @ bases[1].pop().T
    for near, far in itertools.cycle([(0, 1), (1, 0)]):
        best = -np.inf
        for k in range(1, n):
            root, X = _lanczos(blocks[near][-1], blocks[far][-1], X, steps)
            best = max(best, root)
            if k < n - 1:
                basis = linalg.svd(X, False, check_finite=False)[0][:, :rank]
                cut = basis.T @ blocks[near][-1] @ basis
                blocks[near].append(_with_site(cut, sides[near][k]))
                bases[near].append(basis)
                blocks[far].pop()
                X = (basis.T @ X).reshape(basis.shape[1], -1, 2).transpose(0, 2, 1)
                X = X.reshape(-1, X.shape[2]) @ bases[far].pop().T
        X = X.T
        yield best


def numpy_dmrg(terms, start, rank, steps):
    """The textbook method, with dense blocks."""
    return _passes(_operator_cores(terms, len(start)), start, rank, steps)


def tenpy_dmrg(terms, start, rank, steps, conserve=None):
    """TeNPy's engine, with no mixer and no measurements between its sweeps."""
    from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
    from tenpy.models.lattice import Chain
    from tenpy.models.model import CouplingModel, MPOModel
    from tenpy.networks.mps import MPS
    from tenpy.networks.site import SpinHalfSite

    logging.getLogger("tenpy").setLevel(logging.ERROR)
    site, names = SpinHalfSite(conserve, sort_charge=False), {}
    for factor in (factor for term in terms for factor in term.values()):
        if factor.tobytes() not in names:
            names[factor.tobytes()] = name = f"factor{len(names)}"
            site.add_op(name, _matrix(factor), hc=False)
    line = Chain(len(start), site, bc="open", bc_MPS="finite")
    model = CouplingModel(line)
    for term in terms:
        sites = sorted(term)
        add = model.add_onsite_term if len(sites) == 1 else model.add_coupling_term
        add(-1.0, *sites, *(names[term[k].tobytes()] for k in sites))
    state = MPS.from_product_state(line.mps_sites(), start, unit_cell_width=len(start))
    options = {
        "trunc_params": {"chi_max": rank, "svd_min": 1e-10},
        "lanczos_params": {"N_max": steps},
        "diag_method": "lanczos",
        "combine": True,
    }
    engine = TwoSiteDMRGEngine(state, MPOModel(line, model.calc_H_MPO()), options)

    def sweeps():
        while True:
            engine.sweep()
            yield -min(engine.update_stats["E_total"])

    return sweeps()
