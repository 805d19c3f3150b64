"""How good the nonnegative factors are. Each function returns Markdown."""

import warnings

import numpy as np
import peers
from measure import Case, best_time, relative_error
from races import reference_for
from report import number, table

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
        yield build.__name__, build(*arguments), exact


def factors(quick, curves):
    """Compare ranks 2 to 12 with scikit-learn's NMF of the dense solution."""
    ranks, rows = range(2, 4 if quick else 13), []
    for name, op, exact in _problems(quick):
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
        ours, theirs = np.maximum(ours, 1e-10), np.maximum(theirs, 1e-10)
        shown = min(8, ranks[-1])
        bound = np.linalg.norm(np.linalg.svd(exact, compute_uv=False)[shown:])
        errors = max(bound, 1e-10), ours[shown - 2], theirs[shown - 2]
        ratios = (ours / theirs).max(), (ours[1:] / ours[:-1]).max()
        rows.append(
            [name, *(f"{e:.1e}" for e in errors), *(f"{r:.3f}" for r in ratios)]
        )
    header = (
        "Problem",
        f"SVD, rank {shown}",
        "Ours",
        "scikit-learn",
        "Worst of ours / scikit-learn",
        "Worst of error / error a rank lower",
    )
    title = f"### Nonnegative factors, ranks 2 to {ranks[-1]}"
    return f"{title}\n\nErrors below 1e-10 count as 1e-10.\n\n{table(header, rows)}"


def chosen_rank(quick, curves):
    rows = []
    for name, op, exact in _problems(quick):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds, result = best_time(
                lambda op=op: eigs_nonneg_lowrank(op), repeats=3
            )
        tails = np.sqrt(np.cumsum(np.linalg.svd(exact, compute_uv=False)[::-1] ** 2))
        error = relative_error(result.eigenmatrix.toarray(), exact)
        ranks = np.count_nonzero(tails > 1e-4), result.rank
        warns = "no" if result.converged else "yes"
        rows.append([name, *map(str, ranks), f"{error:.1e}", warns, number(seconds)])
    header = (
        "Problem",
        "Rank that the SVD needs",
        "Rank chosen",
        "Error",
        "Warns",
        "Seconds",
    )
    return f"### rank=None, with rank_tol=1e-4\n\n{table(header, rows)}"
