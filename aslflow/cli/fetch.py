"""The `aslflow-fetch` command, which is the only part of aslflow that uses a network."""

import argparse
import sys
from collections.abc import Sequence

from aslflow.errors import InputError, explain

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or the program's, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="aslflow-fetch",
        description="Download templates and atlases into your TemplateFlow folder ($TEMPLATEFLOW_HOME, by default "
        "~/.cache/templateflow). An atlas comes with its names and its template. What is there already is kept.",
        epilog="example: aslflow-fetch MNI152NLin2009cAsym Schaefer2018:100Parcels7Networks",
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="a template, or an atlas as NAME[:DESC]")
    parser.add_argument(
        "--output-spaces",
        "--atlas",
        dest="more",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="the same, as aslflow takes them",
    )
    arguments = parser.parse_args(argv)
    names = list(dict.fromkeys([*arguments.names, *arguments.more]))
    if not names:
        parser.error("name a template or an atlas")
    from aslflow.bids.inputs.downloads import Archive

    try:
        archive = Archive()
    except OSError as error:
        print(f"aslflow-fetch: {explain(error)}", file=sys.stderr)
        return 1
    status = 0
    # Templates come first, so that an atlas that exists in several is taken in one of those.
    for name in sorted(names, key=lambda name: not archive.is_space(name)):
        try:
            files = archive.fetch(name)
        except (InputError, OSError) as error:
            print(f"aslflow-fetch: {explain(error)}", file=sys.stderr)
            status = 1
        else:
            print(f"{name}:" if files else f"{name} needs no download", *files, sep="\n  ")
    return status


if __name__ == "__main__":
    sys.exit(main())
