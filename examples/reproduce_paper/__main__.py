"""Rerun Examples 1 and 2 and Tables 1 to 8 of Gillis and Scalone.

    python examples/reproduce_paper [--quick] [--tables 3 4] [--write docs/paper.md]

Each published figure is printed beside ours. The exit status is 1 if a check fails.
"""

import argparse
import sys
from pathlib import Path

import claims
import experiments
import report


def parse_arguments():
    parser = argparse.ArgumentParser(
        prog="python examples/reproduce_paper", description=__doc__.splitlines()[0]
    )
    parser.add_argument(
        "--quick",
        action="store_true",
        help=f"one trial a table, and {experiments.QUICK_STEPS} steps of PSI and RNeg",
    )
    parser.add_argument(
        "--tables",
        nargs="*",
        type=int,
        choices=range(1, 9),
        default=range(1, 9),
        help="the tables to run (default: all)",
    )
    parser.add_argument(
        "--write",
        type=Path,
        metavar="PAGE",
        help="also put the results in this Markdown page, in place of its old ones",
    )
    arguments = parser.parse_args()
    if arguments.write and not arguments.write.parent.is_dir():
        parser.error(f"--write: there is no folder {arguments.write.parent}")
    return arguments


def main():
    arguments = parse_arguments()
    sections, checked = [], []

    def show(section):
        print(section, end="\n\n", flush=True)
        sections.append(section)

    show(report.machine())

    transitions, stationary = experiments.example_1()
    checked += claims.of_example_1(transitions, stationary)
    show(report.example_1(stationary))

    matrices, starts = experiments.example_2()
    checked += claims.of_example_2(matrices, starts)
    show(report.example_2(matrices))

    for full in experiments.EXPERIMENTS:
        if full.number in arguments.tables:
            experiment = experiments.shortened(full) if arguments.quick else full
            ours = experiments.run(experiment)
            checked += claims.of_table(
                experiment, ours, flows_finished=not arguments.quick
            )
            show(report.table(experiment, ours))

    show(report.verdicts(checked))
    if arguments.write:
        report.write(arguments.write, sections)
    return 0 if all(holds for _, holds in checked) else 1


if __name__ == "__main__":
    sys.exit(main())
