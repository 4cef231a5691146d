"""Print the Boutiques descriptor, made from the argument parser."""

import json

from aslflow import __version__
from aslflow.cli.parser import build_parser
from aslflow.settings import PER_SUBJECT

_FILES = {"bids_dir", "bids_filter_file", "transfer_function", "exclude", "atlas", "derivatives"}
_COUNTS = {"nprocs", "n_permutations"}


def describe(action):
    is_number = action.type is float or action.dest in (*_COUNTS, *PER_SUBJECT)
    kind = "Flag" if action.nargs == 0 else "Number" if is_number else "String"
    flags = [flag for flag in action.option_strings if flag.startswith("--")]
    name = flags[0][2:].replace("-", "_") if flags else action.dest
    entry = {
        "id": name,
        "name": name.replace("_", " "),
        "description": action.help,
        "type": "File" if action.dest in _FILES else kind,
        "optional": bool(flags),
        "value-key": f"[{name.upper()}]",
        "command-line-flag": flags[0] if flags else None,
        "integer": action.dest in _COUNTS or None,
        "list": action.nargs in ("+", 2) or None,
        "value-choices": action.choices and list(action.choices),
    }
    if action.nargs == 2:
        entry |= {"min-list-entries": 2, "max-list-entries": 2}
    return {key: value for key, value in entry.items() if value is not None}


def as_column(entry):
    """An input has one type, so an option that takes a number or a column's name is two inputs."""
    name = f"{entry['id']}_column"
    return entry | {"id": name, "name": name.replace("_", " "), "type": "String", "value-key": f"[{name.upper()}]"}


parser = build_parser()
inputs = [describe(action) for action in parser._actions if action.dest not in ("help", "version")]
inputs += [as_column(entry) for entry in inputs if entry["id"] in PER_SUBJECT]
descriptor = {
    "name": "aslflow",
    "description": parser.description,
    "tool-version": __version__,
    "schema-version": "0.5",
    "command-line": " ".join(["aslflow", *(entry["value-key"] for entry in inputs)]),
    "container-image": {"type": "docker", "image": f"aslflow:{__version__}", "entrypoint": True},
    "inputs": inputs,
    "output-files": [{"id": "results", "name": "BIDS derivatives and reports", "path-template": "[OUTPUT_DIR]"}],
    "error-codes": [
        {"code": 1, "description": "Some run failed; the others finished."},
        {"code": 2, "description": "A wrong call, or no ASL data."},
    ],
    "tags": {"domain": ["neuroinformatics", "mri"], "application-type": ["bids"]},
}
print(json.dumps(descriptor, indent=2))
