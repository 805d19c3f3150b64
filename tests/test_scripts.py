"""The README's script and the benchmarks run, and print what they should."""

import subprocess
import sys
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(script, *arguments):
    command = [sys.executable, str(EXAMPLES / script), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_the_readme_script():
    printed = run("patchy_habitat.py")
    for text in ("25,000,000", "eigenvalue: 7.744093", "error_estimate: 5", "Time:"):
        assert text in printed


def test_the_benchmarks_rewrite_only_their_own_sections(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("before\n<!-- tandem -->\nstale\n<!-- end tandem -->\nafter\n")
    sections = "tandem", "metastable"
    run("benchmarks", *sections, "--quick", "--write", page)
    text = page.read_text()
    assert text.startswith("before\n")
    assert "\nafter\n" in text
    assert "stale" not in text
    assert "| sparse direct |" in text or "| Gauss-Seidel in eigs |" in text
    assert "8 are within 0.01 with no warning" in text
    assert all(f"<!-- end {name} -->" in text for name in sections)
    assert (tmp_path / "images" / "scaling.png").stat().st_size > 0
