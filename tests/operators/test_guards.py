"""Quick refusals past memory and past the range of a float, and the limit on BLAS."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

import lowrank_perron as lrp
from lowrank_perron import _memory, baselines, gallery

HUGE = 10**9


def two_entries(size):
    return sparse.coo_array(([1.0, 1.0], ([0, size - 1], [size - 1, 0])), (size, size))


def run(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda: lrp.compare(gallery.patchy_habitat(3000), 4),
        lambda: gallery.patchy_habitat(10**7),
        lambda: lrp.growth_diffusion((10**7, 10**7), 1, 1),
        lambda: lrp.growth_diffusion((2000,) * 3, 1, 1, mask=lambda x, y, z: x < y),
        lambda: gallery.separable_habitat(HUGE),
        lambda: gallery.convection_diffusion(HUGE, 1),
        lambda: gallery.tandem_network(HUGE),
        lambda: gallery.jackson_tandem(HUGE),
        lambda: gallery.fork_join(HUGE),
        lambda: gallery.shortest_queue(HUGE),
        lambda: gallery.gene_expression((HUGE, HUGE)),
        lambda: gallery.toggle_switch(HUGE),
        lambda: gallery.block_markov_grid(HUGE),
        lambda: gallery.random_markov_grid(HUGE),
        lambda: gallery.rank_one_markov_grid(HUGE),
        lambda: lrp.KroneckerOperator([(None, None)], (HUGE, HUGE)),
        lambda: lrp.MarkovGrid([None], [None], grid_shape=(HUGE, HUGE)),
        lambda: lrp.MarkovGenerator([(None, None)], (HUGE, HUGE)),
        lambda: baselines.psi(gallery.patchy_habitat(20_000), 10**6),
        lambda: lrp.HadamardOperator(two_entries(10**6)),
        lambda: lrp.growth_diffusion((10**5, 10**5), 1, two_entries(10**5)),
        lambda: lrp.stationary_distribution(two_entries(10**10)),
        lambda: lrp.stationary_distribution(
            two_entries(10**10), grid_shape=(10**5,) * 2
        ),
        lambda: lrp.eigs_nonneg_lowrank(two_entries(10**10)),
        lambda: lrp.KroneckerOperator([(two_entries(10**10), [1])]),
    ],
)
def test_what_cannot_fit_is_refused(call, monkeypatch):
    monkeypatch.setattr(_memory, "_machine_memory", lambda: 4 * 10**9)
    with pytest.raises(MemoryError, match=r"needs about .* GB.*may use"):
        call()


@pytest.mark.skipif(sys.platform != "linux", reason="others do not enforce it")
def test_ulimit_is_honoured():
    done = run(
        "import resource, lowrank_perron as lrp\n"
        "lrp.gallery.patchy_habitat(5)\n"
        "resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)\n"
        "lrp.gallery.patchy_habitat(4 * 10**6)"
    )
    assert "may use 2.0 GB" in done.stderr


@pytest.mark.parametrize(
    ("line", "folder", "file"),
    [
        ("0::/a/b/c", "", "memory.max"),
        ("4:cpu,memory:/a/b/c", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_an_enclosing_control_group(tmp_path, line, folder, file):
    (tmp_path / "own").write_text(f"9:name=systemd:/x\n{line}\n")
    (tmp_path / folder / "a/b/c").mkdir(parents=True)
    for level, limit in (
        ("a/b/c", "max"),
        ("a/b", "3000"),
        ("a", "2000"),
        ("", "9000"),
    ):
        (tmp_path / folder / level / file).write_text(limit + "\n")
    assert min(_memory._cgroup_limits(tmp_path, tmp_path / "own")) == 2000
    assert list(_memory._cgroup_limits(tmp_path, tmp_path / "absent")) == [9000]


@pytest.mark.parametrize(
    "call",
    [
        lambda: gallery.patchy_habitat(100) * 1e308 * 10,
        lambda: gallery.patchy_habitat(100) / 1e-306,
        lambda: 1e308 * gallery.example_1() * 1e10,
        lambda: (
            1e200
            * lrp.as_grid_operator(
                1e200 * gallery.shortest_queue(30).to_sparse(), (30, 30)
            )
        ),
        lambda: lrp.KroneckerOperator([([1e200, 1], np.full((9, 9), 1e200))]),
        lambda: lrp.MarkovGenerator([([1e200, 1], [[0, 1e200], [1, 0]])]),
        lambda: lrp.HadamardOperator((np.full(2, 1e200),) * 3),
        lambda: lrp.as_grid_operator((1e200 * gallery.example_1()) ** 2),
    ],
)
def test_overflow_is_refused(call):
    with pytest.raises(ValueError, match="overflow"):
        call()


def test_baselines_refuse_more_than_two_axes():
    op = lrp.MarkovGenerator([{k: [[0, 1], [1, 0]]} for k in range(3)], (2, 2, 2))
    for call in (
        lambda: lrp.compare(op, 1),
        lambda: baselines.psi(op, 1),
        lambda: baselines.eigs(op),
        lambda: baselines.power(op),
        lambda: op.apply_factored([1, 1], [1, 1]),
        lambda: lrp.nearest_markov_grid(np.eye(8), (2, 2, 2), 1),
    ):
        with pytest.raises(
            ValueError, match="needs a grid of two axes, and this one has 3"
        ):
            call()


OVERLAPPING_THREADS = """
import threading, scipy.linalg
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from lowrank_perron._threads import single_thread

def counts():
    return [library["num_threads"] for library in threadpool_info()]

before = counts()
first_in, second_in, first_out = (threading.Event() for _ in range(3))

def first():
    with single_thread():
        assert set(counts()) <= {1}
        first_in.set()
        second_in.wait(60)
    first_out.set()

def second():
    first_in.wait(60)
    with single_thread():
        second_in.set()
        first_out.wait(60)

with ThreadPoolExecutor(2) as pool:
    for job in [pool.submit(first), pool.submit(second)]:
        job.result()
    assert counts() == before, (counts(), before)
    with threadpool_limits(1):  # the user is still in control
        assert set(counts()) <= {1}
"""


def test_blas_gets_its_threads_back_when_calls_overlap():
    done = run(OVERLAPPING_THREADS, OPENBLAS_NUM_THREADS="2", OMP_NUM_THREADS="2")
    assert done.returncode == 0, done.stderr
