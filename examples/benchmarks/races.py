"""The library against full-size solvers. Each function returns Markdown."""

import numpy as np
import peers
from measure import OURS, Case, measure
from report import number, table

from lowrank_perron import LowRankMatrix, eigs_nonneg_lowrank, gallery

DIFFUSION_PEERS = ("LOBPCG + cosines", "shift-invert eigs", "LOBPCG + PyAMG")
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
    """Time every solver on growing grids, for the plot, and list the fastest peer.

    A peer that runs out of time is not tried on a larger grid.
    """
    rows, running = [], list(names)
    for size, case in cases.items():
        racing = size <= largest_for_peers
        reference = reference_for(case, reference_solver) if racing else None
        ours, finished = measure(case, OURS, None, reference), {}
        for peer in running if racing else []:
            if run := measure(case, peer, limit, reference):
                finished[peer] = run
        running = list(finished)
        for solver, run in {OURS: ours, **finished}.items():
            points = curves.setdefault(name, {}).setdefault(solver, [])
            points.append((size, run.seconds))
        row = [f"{size:,}", number(ours.seconds), number(ours.megabytes)]
        row.append(f"{ours.error:.1e}" + ("" if racing else " (estimate)"))
        if finished:
            peer, best = min(finished.items(), key=lambda item: item[1].seconds)
            figures = best.seconds, best.megabytes, best.seconds / ours.seconds
            row += [peer, *map(number, figures)]
        else:
            row += [f"none in {limit} s" if racing else "not run", "", "", ""]
        rows.append(row)
    header = "n", "Ours, s", "MB", "Error", "Fastest peer", "Peer, s", "MB", "Ratio"
    return f"### {name}\n\n{table(header, rows)}"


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
    title = "Tandem network, 2n + 1 by n + 1, rank 8"
    return scaling(title, cases, TANDEM_PEERS, peers.gauss_seidel, 1023, 20, curves)
