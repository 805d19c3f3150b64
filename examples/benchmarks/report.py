"""Tables, the description of the machine, and the plot."""

import os
import platform
import re
from importlib import metadata
from pathlib import Path

from threadpoolctl import threadpool_info


def number(value):
    """Format to three digits, with no exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def machine(quick, curves):
    cpuinfo = Path("/proc/cpuinfo")
    found = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text())
    processor = found[1] if found else platform.processor()
    blas = [info for info in threadpool_info() if info["user_api"] == "blas"]
    threads = max((info["num_threads"] for info in blas), default="unknown")
    packages = ("numpy", "scipy", "scikit-learn", "pyamg")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    return (
        f"Measured on {os.cpu_count()} cores of an {processor}, with {threads} BLAS "
        f"threads by default, under Python {platform.python_version()}, {versions}."
    )


def replace_section(page, name, text):
    """Replace what lies between the two markers of `name` in a Markdown page."""
    start, end = f"<!-- {name} -->", f"<!-- end {name} -->"
    before, found, rest = page.read_text(encoding="utf-8").partition(start)
    after = rest.partition(end)[2] if found else "\n"
    page.write_text(f"{before}{start}\n\n{text}\n\n{end}{after}", encoding="utf-8")


def plot(curves, path):
    """Draw time against size, one panel a problem."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.2 * len(curves), 3.6), layout="constrained")
    colours = {}
    panels = figure.subplots(1, len(curves), squeeze=False)[0]
    for ax, (title, solvers) in zip(panels, curves.items(), strict=True):
        for solver, points in solvers.items():
            colour = colours.setdefault(solver, f"C{len(colours)}")
            ax.loglog(*zip(*points, strict=True), "o-", color=colour, label=solver)
        ax.set(xlabel="n", ylabel="seconds")
        ax.set_title(title, fontsize="medium")
        ax.tick_params(which="minor", labelbottom=False)
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")
    figure.savefig(path, dpi=90)
