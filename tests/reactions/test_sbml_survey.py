"""The survey's simulator, which shares no code with the reader, agrees with it."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("libsbml")

from sbml_files import birth_death, document, reaction, species

ROOT = Path(__file__).parents[2]


@pytest.mark.skipif(os.name != "posix" or not shutil.which("cc"), reason="needs cc")
def test_a_folder_is_read_simulated_and_solved(tmp_path):
    swap = reaction("swap", {"A": 1}, {"B": 1}, "2 * (A - 3 * B)", reversible=True)
    text = document(Species=[species("A", 0.4), species("B")], Reactions=[swap])
    (tmp_path / "swap.xml").write_text(text, encoding="utf-8")
    (tmp_path / "timed.xml").write_text(birth_death("time"), encoding="utf-8")
    cache = tmp_path / "cache.json"

    def survey():
        command = [sys.executable, ROOT / "examples" / "sbml_survey", tmp_path, cache]
        env = os.environ | {"PYTHONPATH": str(ROOT)}
        return subprocess.check_output(command, text=True, env=env)

    printed = survey()
    assert "1 small: agrees" in printed
    assert "1 not read: time or a delay" in printed
    entries = json.loads(cache.read_text())
    entry = entries["swap.xml"]
    assert entry["short"]["moments"]["B"] == pytest.approx([5, 28.75], rel=0.01)
    # The right mean with no noise, as a net rate that was not split would give.
    entry["solved"]["moments"]["B"], entry["long"] = [5, 25], entry["short"]
    cache.write_text(json.dumps(entries))
    assert "differs: swap.xml" in survey()
