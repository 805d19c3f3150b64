"""The library against full-size solvers. Each function returns Markdown."""

import numpy as np
import peers
from measure import OURS, Case, measure, time_nmf
from report import number, table

from lowrank_perron import LowRankMatrix, eigs_nonneg_lowrank, gallery

DIFFUSION_PEERS = ("LOBPCG + cosines", "shift-invert eigs", "LOBPCG + PyAMG")
CHAIN_PEERS = ("sparse direct", "shift-invert eigs")
TANDEM_PEERS = ("Gauss-Seidel in eigs", "sparse direct")
DENSE_PEERS = ("plain power", "eigs")


def reference_for(case, solver):
    """Return the eigenvalue, and a full-size solver's tight answer as factors."""
    op = case.build(*case.arguments)
    eigenvalue = eigs_nonneg_lowrank(op, 1).eigenvalue
    X = solver(op, eigenvalue, 1e-13)
    if case.build is gallery.toggle_switch:
        X = X + X.T  # an LU misses the weights of its wells, which symmetry supplies
    U, s, Vt = np.linalg.svd(X / np.linalg.norm(X), full_matrices=False)
    kept = s > 1e-15
    return eigenvalue, LowRankMatrix(U[:, kept] * s[kept], Vt[kept].T)


def scaling(name, cases, names, reference_solver, largest_for_peers, limit, curves):
    """Time every solver on growing grids. A peer that runs out is not tried again."""
    rows, running = [], list(names)
    for size, case in cases.items():
        racing = size <= largest_for_peers
        reference = reference_for(case, reference_solver) if racing else None
        ours = measure(case, OURS, None, reference)
        found = {OURS: ours}
        for peer in list(running) if racing else []:
            found[peer] = measure(case, peer, limit, reference)
            if found[peer] is None:
                running.remove(peer)
        for solver, run in found.items():
            if run is None:
                rows.append((f"{size:,}", solver, f"not there in {limit}", *[""] * 4))
                continue
            curves.setdefault(name, {}).setdefault(solver, []).append(
                (size, run.seconds)
            )
            rows.append(
                (
                    f"{size:,}",
                    solver if solver != OURS else f"**{OURS}**",
                    number(run.seconds),
                    number(run.seconds / ours.seconds),
                    f"{run.megabytes:,.0f}",
                    f"{run.error:.1e}" + ("" if racing else " (estimate)"),
                    "1" if run.threads else "default",
                )
            )
    header = ("Size", "Solver", "Seconds", "Ratio", "Peak MB", "Error", "Threads")
    largest = f"At size {size:,} the eigenvalue is {ours.eigenvalue:.8g}."
    return f"### {name}\n\n{table(header, rows)}" + (
        f"\n\n{largest}" if not racing else ""
    )


def habitat(quick, curves):
    sizes = (60, 120) if quick else (100, 500, 1000, 5000, 100_000)
    cases = {n: Case(gallery.patchy_habitat, (n,), 4, 6e-4) for n in sizes}
    names = DIFFUSION_PEERS[:2] if quick else DIFFUSION_PEERS
    title = "Patchy habitat, n by n, rank 4"
    return scaling(title, cases, names, peers.shift_invert, 1000, 30, curves)


def random_grid(quick, curves):
    sizes = (150,) if quick else (200, 500, 2000)
    cases = {n: Case(gallery.random_markov_grid, (n,), 3, 1e-5, True) for n in sizes}
    title = "Dense random Markov grid, n by n, 3 terms, rank 3"
    return scaling(title, cases, DENSE_PEERS, peers.plain_power, 2000, 15, curves)


def tandem(quick, curves):
    sizes = (40,) if quick else (63, 255, 1023, 4095)
    cases = {c: Case(gallery.tandem_network, (c,), 8, 1e-8) for c in sizes}
    title = "Tandem network of capacity c, rank 8"
    return scaling(title, cases, TANDEM_PEERS, peers.gauss_seidel, 1023, 20, curves)


def _gallery_row(case, n, names):
    solver = peers.plain_power if names == DENSE_PEERS else peers.shift_invert
    reference = reference_for(case, solver)
    ours = measure(case, OURS, None, reference)
    wanted = max(1.02 * ours.error, 1e-8)
    case = case._replace(error=0.2 * wanted)
    runs = {name: measure(case, name, 10, reference) for name in names}
    runs = {name: run.seconds for name, run in runs.items() if run}
    row = [
        case.build.__name__,
        str(n),
        str(case.rank),
        number(ours.seconds),
        f"{ours.error:.1e}",
    ]
    if not runs:
        return [*row, "none gets there", "", "", ""]
    best = min(runs, key=runs.get)
    seconds, error = time_nmf(reference[1], case.rank, wanted)
    seconds += runs[best]
    return [*row, best, number(seconds), f"{error:.1e}", number(seconds / ours.seconds)]


def whole_gallery(quick, curves):
    """Race the fastest peer followed by NMF, at the smallest size that we claim."""
    problems = [
        (gallery.patchy_habitat, lambda n: (n,), 4, DIFFUSION_PEERS[:2]),
        (gallery.separable_habitat, lambda n: (n,), 2, DIFFUSION_PEERS[:2]),
        (
            gallery.convection_diffusion,
            lambda n: (n, 10),
            1,
            ("shift-invert eigs", "eigs"),
        ),
        (gallery.tandem_network, lambda n: (n - 1,), 8, TANDEM_PEERS),
        (gallery.jackson_tandem, lambda n: (n,), 1, CHAIN_PEERS),
        (gallery.fork_join, lambda n: (n,), 4, CHAIN_PEERS),
        (gallery.gene_expression, lambda n: ((n, 3 * n),), 4, CHAIN_PEERS),
        (gallery.toggle_switch, lambda n: (n,), 2, CHAIN_PEERS),
        (gallery.shortest_queue, lambda n: (n,), 5, CHAIN_PEERS),
        (gallery.random_markov_grid, lambda n: (n,), 3, DENSE_PEERS),
        (gallery.rank_one_markov_grid, lambda n: (n,), 1, DENSE_PEERS),
        (gallery.block_markov_grid, lambda n: (n,), 10, DENSE_PEERS),
    ]
    rows = []
    for build, arguments, rank, names in problems[5:6] if quick else problems:
        for n in (50,) if quick else (100, 300):
            rows.append(_gallery_row(Case(build, arguments(n), rank, 0.0), n, names))
    header = (
        "Problem",
        "n",
        "Rank",
        "Seconds",
        "Error",
        "Fastest peer",
        "Seconds with NMF",
        "Error",
        "Ratio",
    )
    return f"### The gallery, against the fastest peer and NMF\n\n{table(header, rows)}"
