"""The `aslflow-simulate` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from aslflow.errors import InputError, explain
from aslflow.simulate.experiments import EXPERIMENTS, simulate

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or the program's, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="aslflow-simulate",
        description="Make a BIDS dataset with a known truth.",
        epilog="experiments:\n" + "\n".join(f"  {name:14}{make.__doc__}" for name, make in EXPERIMENTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("output_dir", type=Path, help="a new or empty folder")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--experiment", choices=EXPERIMENTS, default="pcasl", metavar="NAME", help="default: pcasl")
    which.add_argument("--examples", action="store_true", help="all but the cohorts, each in a folder of its own")
    parser.add_argument("--seed", type=int, default=0, help="of the noise (default: 0)")
    arguments = parser.parse_args(argv)
    root = arguments.output_dir
    folders = (
        {name: root / name for name in EXPERIMENTS if name not in ("cohort", "crossover")}
        if arguments.examples
        else {arguments.experiment: root}
    )
    try:
        if root.exists() and any(root.iterdir()):
            raise InputError("it is not empty", "remove it, or choose another folder", root)
        for name, folder in folders.items():
            print(simulate(name, folder, abs(arguments.seed)))
    except (InputError, OSError) as error:
        print(f"aslflow-simulate: {explain(error)}", file=sys.stderr)
        return 2
    return 0
