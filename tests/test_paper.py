"""The figures of Gillis and Scalone that are quick to reproduce."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lowrank_perron import baselines, compare, eigs_nonneg_lowrank, gallery

SCRIPT = Path(__file__).parents[1] / "examples" / "reproduce_paper"


def rneg_row(op, rank, maxiter):
    return compare(op, rank, ["rneg"], maxiter=maxiter, max_seconds=None)["rneg"]


def test_quick_run_passes_its_checks_and_rewrites_only_the_results(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "before\n<!-- results: start -->stale<!-- results: end -->\nafter\n"
    )
    run = subprocess.run(
        [sys.executable, "-X", "utf8", SCRIPT, "--quick", "--write", page],
        capture_output=True,
        encoding="utf-8",
        check=False,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    text = page.read_text(encoding="utf-8")
    assert text.startswith("before\n")
    assert text.endswith("\nafter\n")
    assert "stale" not in text
    assert run.stdout.strip() in text
    for number in range(1, 9):
        assert f"### Table {number}:" in text
        assert f"| Table {number}: the default method is nonnegative" in text
    assert text.count("the SVD row is the printed one") == 4


def test_rneg_reaches_example_2_from_every_start():
    printed = [[0.6967, 0.0774, 0], [0.0774, 0.2693, 0.3406], [0, 0.3406, 0.4450]]
    for seed in range(10, 30):
        result = eigs_nonneg_lowrank(
            gallery.example_2(), 2, method="rneg", rng=seed, options={"verify": False}
        )
        assert_allclose(result.eigenmatrix, printed, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_psi_reaches_example_2(seed):
    _, X = baselines.psi(gallery.example_2(), 2, rng=seed)
    assert_allclose(np.diag(X.toarray()), [0.6907, 0.2563, 0.4644], atol=1e-4)
    assert_allclose(X[0], [0.6907, 0.0998, -0.0172], atol=1e-4)


def test_rneg_matches_table_1():
    row = rneg_row(gallery.block_markov_grid(rng=0), 10, 500)
    assert round(row.error, 3) == 0.889
    assert row.residual < 1.940 + 2 * 0.003


def test_rneg_beats_table_2():
    row = rneg_row(gallery.rank_one_markov_grid(rng=0), 3, 20_000)
    assert row.converged
    assert max(row.error, row.residual, row.eigenvalue_error) < 1e-8


def test_rneg_matches_table_3():
    # The flow settles on one group of patches: which, and so the error, is the seed's.
    row = rneg_row(gallery.patchy_habitat(100), 3, 3000)
    assert row.error < 0.725
    assert row.residual < 0.105
    assert row.eigenvalue_error < 1.25e-3
