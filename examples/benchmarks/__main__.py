"""Run the benchmarks: ``python examples/benchmarks``.

Needs the ``benchmark`` extra, Linux or macOS, and an otherwise idle machine.
"""

import argparse
from pathlib import Path

import field
import generalised
import hard
import many_axes
import many_axes_peers
import means
import metastable
import quality
import races
import report

SECTIONS = {
    function.__name__: function
    for function in (
        report.machine,
        races.habitat,
        races.random_grid,
        races.tandem,
        field.field,
        generalised.generalised,
        many_axes.trains,
        many_axes_peers.train_lengths,
        many_axes_peers.train_roots,
        many_axes_peers.train_means,
        means.proved_means,
        metastable.metastable,
        many_axes.train_family,
        means.mean_family,
        hard.hard,
        hard.hard_six,
        quality.factors,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, as a check")
    parser.add_argument("--write", type=Path, metavar="PAGE", help="update this page")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()}; choose from {', '.join(SECTIONS)}")

    curves = {}
    for name in arguments.sections or SECTIONS:
        text = SECTIONS[name](arguments.quick, curves)
        print(text, end="\n\n", flush=True)
        if arguments.write:
            report.replace_section(arguments.write, name, text)
    if arguments.write and curves:
        images = arguments.write.parent / "images"
        images.mkdir(exist_ok=True)
        report.plot(curves, images / "scaling.png")


if __name__ == "__main__":
    main()
