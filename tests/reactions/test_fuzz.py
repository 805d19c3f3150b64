"""The parsers are fuzzed in a child process, so that a crash is a failed test."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import lowrank_perron

pytest.importorskip("libsbml")

#: How many cases to run, and the least and most of them that should be read.
RUNS = {
    "equation": (1500, 0.3, 0.9),
    "formula": (250, 0.5, 1),
    "net_rate": (80, 0.5, 1),
    "damaged_file": (400, 0.05, 0.9),
    "vast_formula": (6, 0.1, 0.9),
}


def test_every_input_is_read_rightly_or_refused():
    runs = [f"{name}={count}" for name, (count, _, _) in RUNS.items()]
    script = Path(__file__).with_name("fuzzers.py")
    child = subprocess.run(
        [sys.executable, "-X", "faulthandler", script, "0", *runs],
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONPATH": str(Path(lowrank_perron.__file__).parents[1])},
    )
    last = child.stdout.splitlines()[-1:]
    assert child.returncode == 0, f"{last}\n{child.stderr[-3000:]}"
    for name, (count, least, most) in RUNS.items():
        assert least <= child.stdout.count(f"{name} was read") / count <= most, name
