"""The gallery's scripts on means, at small size, and the benchmark's quick part."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(monkeypatch):
    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("Agg")
    monkeypatch.setenv("LOWRANK_PERRON_SMALL", "1")
    monkeypatch.setattr(plt, "show", lambda: None)
    yield lambda name: runpy.run_path(str(EXAMPLES / "gallery" / name))
    plt.close("all")


def test_production_line(run):
    results = run("plot_production_line.py")["throughputs"]
    assert all(result.proven for result in results.values())
    low, high = results[5].bounds
    assert low - 1e-7 < 0.5752904 < high + 1e-7  # by a sparse solve
    assert results[6].bounds[1] < low


def test_time_to_failure(run):
    example = run("plot_time_to_failure.py")
    is_down = np.indices((2,) * 12).reshape(12, -1)
    lost = (is_down[:-2] * is_down[1:-1] * is_down[2:]).any(axis=0)
    Q = example["system"](25).to_sparse().T.tocsr()[~lost][:, ~lost]
    low, high = example["lifetimes"][25].bounds
    assert low < spsolve(-Q.tocsc(), np.ones(Q.shape[0]))[0] < high < 1.002 * low


def test_the_benchmark():
    command = [sys.executable, EXAMPLES / "benchmarks", "mean_family", "--quick"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    for text in "Of 8 ", " 0 violate", " 0 are silently off":
        assert text in printed
