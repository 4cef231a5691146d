"""A derivative dataset: where each analysis goes, and the log entry that says what it wrote and from what."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aslflow import __version__
from aslflow.bids.derivatives.group_store import clear_group_results
from aslflow.bids.derivatives.quality_row import QUALITY
from aslflow.bids.derivatives.writing import PARTIAL_PREFIX, copy_whole, write_json
from aslflow.bids.names import IMAGE_EXTENSIONS, folder_of, join_entities, parse_name
from aslflow.errors import InputError, RunExcluded
from aslflow.record import Record
from aslflow.threads import thread_map

# Raised whenever a later release could not read these files as they are.
FORMAT_VERSION = 1
_DATATYPES = {"asl": "perf", "combined": "perf", "anat": "anat", "dualflip": "func"}
# The images that are not 0 outside the brain, by the ends of their names.
_WHOLE_HEAD = ("aslref", "boldref", "_T1w", "fieldmap")
Stamp = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Destination:
    """One analysis's place in a derivative dataset.

    `kind` is "asl", "anat", "combined" or "dualflip". `sources` has the stamp of each input file by its
    path within the raw dataset, and `fingerprint` changes with anything that could change the result.
    """

    output_dir: Path
    entities: dict[str, str]
    kind: str
    sources: dict[str, Stamp]
    fingerprint: str

    @classmethod
    def of(
        cls, output_dir: Path, entities: dict[str, str], kind: str, stamps: Mapping[Path, Stamp], options: object
    ) -> "Destination":
        """A destination for the result of these files under these options."""
        sources = {_relative(file, entities): known for file, known in stamps.items()}
        contents = sorted((name, known.get("Digest")) for name, known in sources.items())
        fingerprint = hashlib.sha256(repr((__version__, contents, options)).encode()).hexdigest()
        return cls(output_dir=output_dir, entities=entities, kind=kind, sources=sources, fingerprint=fingerprint)

    @property
    def name(self) -> str:
        """The start of the outputs' names."""
        return join_entities(self.entities)

    @property
    def key(self) -> str:
        """A name that no other analysis in the dataset has."""
        return f"{self.name}_{self.kind}"

    @property
    def log(self) -> Path:
        """The file of its log entry."""
        return self.output_dir / f"sub-{self.entities['sub']}" / "log" / f"{self.key}.json"

    def path(self, ending: str) -> Path:
        """The file of one output."""
        datatype = "fmap" if parse_name(ending).suffix in ("fieldmap", "magnitude") else _DATATYPES[self.kind]
        return self.output_dir / folder_of(self.entities, datatype) / f"{self.name}_{ending}"

    def current(self) -> dict[str, Any] | None:
        """The log entry, if the result is there, whole, and made from the same inputs and options."""
        entry = read_entry(self.log)
        finished = entry.get("Fingerprint") == self.fingerprint and entry.get("Status") in (
            "done",
            "excluded",
        )
        return entry if finished and all((self.output_dir / file).exists() for file in entry["Outputs"]) else None

    def is_settled(self) -> bool:
        """Whether the log tells of these inputs and options already: of a whole result, or of a failure."""
        entry = read_entry(self.log)
        return bool(self.current() or (entry.get("Status"), entry.get("Fingerprint")) == ("failed", self.fingerprint))

    def write_entry(self, status: str, **content: Any) -> None:
        """Log the analysis as "writing", "done", "excluded" or "failed"."""
        entry = {
            "FormatVersion": FORMAT_VERSION,
            "Version": __version__,
            "Name": self.name,
            "Kind": self.kind,
        }
        entry |= {"Entities": self.entities, "Status": status, "Fingerprint": self.fingerprint}
        write_json(self.log, entry | {"Sources": self.sources, "Outputs": []} | content)

    def write_failure(self, error: InputError) -> None:
        """Log why the analysis has no result, in place of any that it had."""
        withdraw(self.log)
        self.write_entry("excluded" if isinstance(error, RunExcluded) else "failed", Error=str(error))

    def outlives_its_inputs(self, bids_dir: Path) -> bool:
        """Whether it is finished, and DataLad has since dropped the content of an input, which is no change."""
        entry = read_entry(self.log)
        dropped = entry.get("Status") == "done" and any(not (bids_dir / name).exists() for name in entry["Sources"])
        return dropped and not changed_source(entry, bids_dir)


def _relative(file: Path, entities: Mapping[str, str]) -> str:
    """A raw file's path from the dataset's root, which is all that stays the same when a dataset moves."""
    subject = f"sub-{entities['sub']}"
    return "/".join(file.parts[-file.parts[::-1].index(subject) - 1 :]) if subject in file.parts[-4:] else file.name


def stamp(file: Path) -> Stamp:
    """A file's size, time and digest; empty if it cannot be read."""
    try:
        with file.open("rb") as reader:
            status, digest = os.fstat(reader.fileno()), hashlib.file_digest(reader, "sha1").hexdigest()
    except OSError:
        return {}
    return {"Size": status.st_size, "Time": status.st_mtime_ns, "Digest": digest}


def changed_source(entry: Mapping[str, Any], bids_dir: Path) -> str | None:
    """An input that has changed or gone since the entry was written."""
    for name, known in entry["Sources"].items():
        file = bids_dir / name
        if not file.exists():
            if known and not file.is_symlink():
                return str(name)
            continue
        touched = (file.stat().st_size, file.stat().st_mtime_ns) != (known.get("Size"), known.get("Time"))
        if touched and stamp(file).get("Digest") != known.get("Digest"):
            return str(name)
    return None


def read_entry(log: Path) -> dict[str, Any]:
    """A log entry; empty if there is none, or if it is damaged."""
    try:
        entry = json.loads(log.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    if not isinstance(entry, dict):
        return {}
    if entry.get("FormatVersion", 0) > FORMAT_VERSION:
        raise InputError(f"it was written by the later aslflow {entry.get('Version')}", "upgrade aslflow", log)
    return entry


def subject_entries(output_dir: Path, label: str) -> dict[Path, dict[str, Any]]:
    """All of a subject's log entries, by their files."""
    logs = sorted((output_dir / f"sub-{label}" / "log").glob("sub-*.json"))
    return {log: entry for log in logs if (entry := read_entry(log))}


def output_path(output_dir: Path, entry: Mapping[str, Any], name: str) -> Path | None:
    """The image or table of a finished analysis whose name ends so."""
    start = f"{entry['Name']}_{name}."
    files = [file for file in entry["Outputs"] if Path(file).name.startswith(start) and not file.endswith(".json")]
    return output_dir / files[0] if files and entry["Status"] == "done" else None


def page_files(subject_dir: Path) -> tuple[Path, Path, Path]:
    """A subject's page, and its methods as Markdown and BibTeX."""
    methods = subject_dir / "log" / f"{subject_dir.name}_methods.md"
    return subject_dir.with_name(f"{subject_dir.name}.html"), methods, methods.with_suffix(".bib")


def withdraw(log: Path) -> None:
    """Remove all that an analysis wrote: first its quality table, by which the group level finds it."""
    subject, entry = log.parent.parent, read_entry(log)
    # Were the command killed before it writes the page anew, the old one would describe maps that are gone.
    for file in page_files(subject):
        file.unlink(missing_ok=True)
    if (entry.get("Kind"), entry.get("Status")) == ("asl", "done"):
        # The group's results came from this run, and are now stale too.
        clear_group_results(subject.parent)
    for name in sorted(entry.get("Outputs", []), key=lambda name: QUALITY not in name):
        file = Path(os.path.normpath(subject.parent / name))
        if file.is_relative_to(subject):
            file.unlink(missing_ok=True)
    log.unlink(missing_ok=True)


def remove_partial_files(subject_dir: Path) -> None:
    """Clear what a killed command was in the middle of writing."""
    page = subject_dir.parent.glob(f"{PARTIAL_PREFIX}*-{subject_dir.name}.html")
    for file in [*subject_dir.rglob(f"{PARTIAL_PREFIX}*"), *page]:
        file.unlink()


def published_extension(path: str) -> str:
    """A working file's extension in the dataset, where images are compressed."""
    return ".nii.gz" if path.endswith(IMAGE_EXTENSIONS) else Path(path).suffix


def publish(record: Record, destination: Destination) -> list[Path]:
    """Copy a record's files into the dataset, each with its JSON; the quality table and the log come last."""
    figures = destination.log.parent.parent / "figures"
    targets = {
        name: destination.path(name + published_extension(entry["path"]))
        for name, entry in sorted(record.files.items(), key=lambda item: item[0] == QUALITY)
    }
    drawn = [figures / f"{destination.key}_{Path(figure['path']).name}" for figure in record.figures]
    files = [*drawn, *targets.values(), *(destination.path(f"{name}.json") for name in targets)]
    outputs = [file.relative_to(destination.output_dir).as_posix() for file in files]
    withdraw(destination.log)
    destination.write_entry("writing", Outputs=outputs)
    for figure, target in zip(record.figures, drawn):
        copy_whole(figure["path"], target)
    for name in targets:
        write_json(destination.path(f"{name}.json"), _sidecar(record, name, destination))
    copies = [(record.files[name]["path"], target) for name, target in targets.items() if name != QUALITY]
    thread_map(lambda copy: copy_whole(*copy), copies)
    if QUALITY in targets:
        copy_whole(record.files[QUALITY]["path"], targets[QUALITY])
    shown = [{"File": file, "Title": f["title"], "Caption": f["caption"]} for file, f in zip(outputs, record.figures)]
    told = {
        "Measures": record.measures,
        "Problems": record.problems,
        "Methods": list(dict.fromkeys(record.methods)),
    }
    destination.write_entry("done", Outputs=outputs, Figures=shown, **told, **_provenance(record))
    return list(targets.values())


def _provenance(record: Record) -> dict[str, Any]:
    notes = list(dict.fromkeys(record.notes))
    return record.facts | {
        "Constants": record.constants,
        "Assumptions": notes,
        "Flags": record.flags,
        "Doubts": record.doubts,
    }


def _image_keys(record: Record, name: str, destination: Destination) -> dict[str, Any]:
    """What BIDS requires of a derived image."""
    if not record.files[name]["path"].endswith(IMAGE_EXTENSIONS):
        return {}
    keys: dict[str, Any] = {"SkullStripped": not name.endswith(_WHOLE_HEAD)}
    t1w = [source for source in destination.sources if parse_name(source).suffix == "T1w"]
    return keys | ({"SpatialReference": f"bids:raw:{t1w[0]}"} if t1w and name.startswith("space-T1w_") else {})


def _sidecar(record: Record, name: str, destination: Destination) -> dict[str, Any]:
    own = {key: value for key, value in record.files[name].items() if key[0].isupper() or isinstance(value, dict)}
    sources = [f"bids:raw:{source}" for source in destination.sources]
    return (
        _image_keys(record, name, destination)
        | own
        | _provenance(record)
        | {"Sources": sources, "FormatVersion": FORMAT_VERSION}
    )
