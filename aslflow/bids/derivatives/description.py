"""The files at the root of the derivative dataset, by which other tools know and read it."""

from pathlib import Path

from aslflow import __version__
from aslflow.bids.derivatives.writing import write_json, write_text

# BIDS has no name for these, and the validator is to check all the others.
_NO_BIDS_SUFFIX = (
    "cbf",
    "att",
    "abv",
    "tex",
    "deltam",
    "aslref",
    "boldref",
    "statmap",
    "clusters",
    "timeseries",
    "kernel",
    "xfm",
)
_IGNORED = (
    "*.html",
    "/layout_config.json",
    "/group",
    "/group-*",
    "figures",
    "log",
    *(f"*_{suffix}.*" for suffix in _NO_BIDS_SUFFIX),
    # BIDS has these suffixes, but not in these folders or with these entities.
    *(f"**/perf/*_{suffix}.*" for suffix in ("mask", "dseg", "R1map")),
    "**/func/*_R1map.*",
    *(f"**/fmap/*_{entity}-*" for entity in ("task", "dir", "rec", "echo")),
)

# pybids reads this file by itself. It lets a JSON apply to each file that has all the JSON's entities, and where
# several do, the first by name wins. `stem`, the whole name, leaves each file with its own JSON alone.
_PYBIDS_CONFIG = {
    "name": "aslflow",
    "entities": [
        {"name": "contrast", "pattern": r"[_/\\]contrast-([a-zA-Z0-9+]+)(?=[^/\\]*$)"},
        {"name": "stat", "pattern": r"[_/\\]stat-([a-zA-Z0-9+]+)(?=[^/\\]*$)"},
        {"name": "stem", "pattern": r"[/\\]([^/\\.]+)\.[^/\\]*$"},
    ],
}


def describe_dataset(output_dir: Path, bids_dir: Path | None) -> None:
    """Write the files that make the folder a BIDS derivative dataset; without `bids_dir`, keep any earlier link."""
    description = {
        "Name": "aslflow",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "aslflow", "Version": __version__}],
    }
    if bids_dir or not (output_dir / "dataset_description.json").exists():
        links = {"DatasetLinks": {"raw": bids_dir.as_uri()}} if bids_dir else {}
        write_json(output_dir / "dataset_description.json", description | links)
    write_text(output_dir / ".bidsignore", "".join(f"{pattern}\n" for pattern in _IGNORED))
    write_json(output_dir / "layout_config.json", _PYBIDS_CONFIG)
