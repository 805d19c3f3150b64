"""How good the nonnegative factors are, against scikit-learn's NMF."""

import warnings

import numpy as np
import peers
from measure import Case, relative_error
from races import reference_for

from lowrank_perron import baselines, eigs_nonneg_lowrank, gallery

PROBLEMS = [
    (gallery.fork_join, ()),
    (gallery.patchy_habitat, (100,)),
    (gallery.separable_habitat, (100,)),
    (gallery.convection_diffusion, (100, 10)),
    (gallery.tandem_network, (31,)),
    (gallery.jackson_tandem, ()),
    (gallery.gene_expression, ()),
    (gallery.toggle_switch, ()),
    (gallery.shortest_queue, ()),
    (gallery.random_markov_grid, ()),
    (gallery.block_markov_grid, ()),
]


def _problems(quick):
    for build, arguments in PROBLEMS[:1] if quick else PROBLEMS:
        dense = "markov_grid" in build.__name__
        solver = peers.plain_power if dense else peers.shift_invert
        exact = reference_for(Case(build, arguments, 1, 0.0), solver)[1].toarray()
        exact = np.maximum(exact * np.sign(exact.sum()), 0) / np.linalg.norm(exact)
        yield build(*arguments), exact


def factors(quick, curves):
    """Compare ranks 2 to 12 with scikit-learn's NMF of the dense solution."""
    ranks, ratios = range(2, 4 if quick else 13), []
    for op, exact in _problems(quick):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            theirs = [
                relative_error(baselines.nmf(exact, r, maxiter=5000), exact)
                for r in ranks
            ]
        ours = [
            relative_error(eigs_nonneg_lowrank(op, r)[1].toarray(), exact)
            for r in ranks
        ]
        # Below this floor, the solves on both sides are only iteration error.
        ratios.append(np.maximum(ours, 1e-10) / np.maximum(theirs, 1e-10))
    return (
        f"On {len(ratios)} models of the gallery, at ranks 2 to {ranks[-1]}, our error "
        f"is at most {np.max(ratios):.3f} times that of scikit-learn's NMF, which "
        "gets the dense solution and up to 5000 sweeps from each of two starts. Errors "
        "below 1e-10 count as 1e-10."
    )
