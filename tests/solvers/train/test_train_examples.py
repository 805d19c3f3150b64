"""The example scripts on many axes, at small size."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

plt = pytest.importorskip("matplotlib.pyplot")

GALLERY = Path(__file__).parents[3] / "examples" / "gallery"


@pytest.fixture
def run(monkeypatch):
    monkeypatch.setenv("LOWRANK_PERRON_SMALL", "1")
    monkeypatch.setattr(plt, "show", lambda: None)
    plt.switch_backend("Agg")
    yield lambda script: SimpleNamespace(**runpy.run_path(str(GALLERY / script)))
    plt.close("all")


def test_the_overflow_network_serves_what_it_accepts(run):
    example = run("plot_overflow_network.py")
    assert example.accepted == pytest.approx(example.served, abs=1e-5)
    first = 1.2 ** np.arange(example.n)  # the first queue is on its own
    assert_allclose(example.X.marginal(0), first / first.sum(), atol=1e-6)
    assert plt.get_fignums()


def test_the_exclusion_process_has_its_phases(run):
    example = run("plot_exclusion_process.py")
    assert example.current == pytest.approx(example.exact, abs=1e-6)
    light, jammed = example.densities["light"], example.densities["jammed"]
    assert_allclose(light, 1 - jammed[::-1], atol=1e-6)  # holes move backwards
    assert light[0] == pytest.approx(0.2, abs=1e-3)
    assert plt.get_fignums()
