"""Finding the runs of a BIDS dataset. pybids indexes one subject at a time, so a cohort's size costs nothing."""

import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from aslflow.bids.derivatives.anatomical import find_lesions
from aslflow.bids.inputs.context import read_context
from aslflow.bids.inputs.describe import paired, read_series
from aslflow.bids.inputs.echoes import join_echoes
from aslflow.bids.inputs.fieldmap_search import FieldMaps
from aslflow.bids.inputs.flips import find_flip_pairs
from aslflow.bids.inputs.m0 import M0Scans
from aslflow.bids.inputs.participants import Participants
from aslflow.bids.inputs.partners import join_partners
from aslflow.bids.inputs.run import Refusal, Run, Subject
from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.bids.names import IMAGE_EXTENSIONS, Inheritance, parse_name
from aslflow.bids.text import read_json
from aslflow.errors import InputError
from aslflow.settings import Settings


def find_runs(bids_dir: str | Path, settings: Settings | None = None) -> list[Run]:
    """Every ASL run that the settings select, checked. The first that cannot be read raises `InputError`.

    `read_subject` gives the good runs beside the refused ones.
    """
    settings = settings or Settings()
    subjects = [read_subject(bids_dir, label, settings) for label in subject_labels(bids_dir, settings)]
    for subject in subjects:
        if subject.refusals:
            raise subject.refusals[0].error
    return [run for subject in subjects for run in subject.runs]


def subject_labels(bids_dir: str | Path, settings: Settings) -> list[str]:
    """The selected subjects, without `sub-`."""
    root = Path(bids_dir)
    if not root.is_dir():
        raise InputError("there is no such folder", "give the root of the BIDS dataset", root)
    wanted = sorted({label.removeprefix("sub-") for label in settings.participant_label})
    if missing := [label for label in wanted if "/" in label or not (root / f"sub-{label}").is_dir()]:
        raise InputError(f"it has no sub-{', sub-'.join(missing)}", "check --participant-label", root)
    folders = () if wanted else (entry.name for entry in os.scandir(root) if entry.is_dir())
    return wanted or sorted(name[4:] for name in folders if re.fullmatch(r"sub-[\w+-]+", name))


def no_asl_data(bids_dir: Path) -> InputError:
    """The error for a call that selects nothing."""
    cause = "no ASL data match: there is no sub-*/[ses-*/]perf/*_asl.nii[.gz] among those selected"
    return InputError(cause, "check the folder, --session-label, --task and --bids-filter-file", bids_dir)


def is_selected(entities: dict[str, str], settings: Settings) -> bool:
    """Whether the session and the task are among those that the user asked for."""
    # Two flip angles need the session's resting run, whichever task is asked for.
    any_task = settings.dual_flip and "task" not in entities
    wishes = {"ses": settings.session_label, "task": () if any_task else settings.task}
    return all(
        not wanted or entities.get(key) in {label.removeprefix(f"{key}-") for label in wanted}
        for key, wanted in wishes.items()
    )


def read_filters(settings: Settings) -> dict[str, dict[str, Any]]:
    """The pybids queries of `--bids-filter-file`, by suffix in lower case."""
    if settings.bids_filter_file is None:
        return {}
    from bids.layout import Query
    from bids.layout.models import Config

    content, known = read_json(settings.bids_filter_file), Config.load("bids").entities
    for suffix, query in content.items():
        if not isinstance(query, dict) or not set(query) <= set(known):
            remedy = 'name entities in full, as in {"asl": {"acquisition": "fast"}}'
            raise InputError(f"the query for {suffix!r} is not valid", remedy, settings.bids_filter_file)
    special = {"None": Query.NONE, "*": Query.ANY}
    return {
        {"perf": "asl"}.get(suffix, suffix.lower()): {key: special.get(str(v), v) for key, v in query.items()}
        for suffix, query in content.items()
    }


class _Index:
    """One subject's images."""

    def __init__(self, folder: Path, settings: Settings):
        from bids import BIDSLayout, BIDSLayoutIndexer

        indexer = BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=[])
        self._layout = BIDSLayout(folder, validate=False, indexer=indexer)
        self._folder, self._filters = folder, read_filters(settings)
        self._all = self._query({})

    def images(self, suffix: str, *datatypes: str, filtered: bool = True) -> list[Path]:
        query = self._filters.get(suffix.lower()) if filtered else None
        found = [(file, parse_name(file)) for file in (self._query(query) if query else self._all)]
        return [
            file
            for file, name in found
            if (name.suffix, name.entities.get("part", "mag")) == (suffix, "mag")
            and name.extension in IMAGE_EXTENSIONS
            and file.parent.name in datatypes
        ]

    def _query(self, query: dict[str, Any]) -> list[Path]:
        root = Path(str(self._layout.root))
        files = [Path(file).relative_to(root) for file in self._layout.get(return_type="filename", **query)]
        # Copies, backups and hidden files are litter: only what is named and placed as BIDS says counts.
        pattern = rf"(ses-[^/]+/)?\w+/{re.escape(self._folder.name)}(_[a-zA-Z]+-[^_/ ]+)*_\w+\.nii(\.gz)?"
        return sorted(self._folder / file for file in files if re.fullmatch(pattern, file.as_posix()))


def read_subject(bids_dir: str | Path, label: str, settings: Settings | None = None) -> Subject:
    """A subject's selected runs, and those that are refused, each with its reason."""
    root, settings = Path(os.path.abspath(bids_dir)), settings or Settings()
    index, inheritance = _Index(root / f"sub-{label}", settings), Inheritance(root)
    subject, asl_files, series = Subject(label), index.images("asl", "perf"), []
    for file in (file for file in asl_files if is_selected(parse_name(file).entities, settings)):
        try:
            series.append(_read_series(file, inheritance, settings))
        except InputError as error:
            # A series that is there as both .nii and .nii.gz is refused once.
            if file.suffix == ".gz" or file.with_suffix(".nii.gz") not in asl_files:
                subject.refusals.append(Refusal(entities=parse_name(file).entities, error=error))
    series, subject.refusals = join_echoes(series, subject.refusals)
    runs, refusals = join_partners(series)
    scans = M0Scans(index.images("m0scan", "perf", "fmap"), index.images("asl", "perf", filtered=False), inheritance)
    fieldmaps = FieldMaps(index.images, inheritance, ignored="fieldmaps" in settings.ignore)
    human = _is_human(root, label)
    for run in sorted(runs, key=lambda run: run.name):
        try:
            with_m0 = scans.attach(paired(replace(run, bids_dir=root, human=bool(human and run.human))))
            subject.runs.append(_with_anatomy(fieldmaps.attach(with_m0), index, settings))
        except InputError as error:
            refusals.append(Refusal(entities=run.entities, error=error))
    if settings.dual_flip:
        bold = [file for file in index.images("bold", "func") if is_selected(parse_name(file).entities, settings)]
        subject.flip_pairs, unpaired = find_flip_pairs(bold, inheritance)
        refusals += unpaired
    subject.refusals += refusals
    _refuse_namesakes(subject)
    return subject


def _refuse_namesakes(subject: Subject) -> None:
    """Joined series drop the entity in which they differ, and may so take the name of another run."""
    claims: list[Run | Refusal] = [*subject.runs, *(each for each in subject.refusals if each.datatype == "perf")]
    names = Counter(each.name for each in claims)
    for run in {run.name: run for run in subject.runs if names[run.name] > 1}.values():
        cause = f"it and another run would both write {run.name}_*, as joined echoes and fast CASL drop an entity"
        error = InputError(cause, "tell the two apart in their names, such as by acq-", run.asl_file)
        subject.runs = [each for each in subject.runs if each.name != run.name]
        subject.refusals = [each for each in subject.refusals if (each.name, each.datatype) != (run.name, "perf")]
        subject.refusals.append(Refusal(entities=run.entities, error=error))


def _read_series(file: Path, inheritance: Inheritance, settings: Settings) -> Run:
    twin = file.with_suffix("") if file.suffix == ".gz" else file.with_suffix(".nii.gz")
    if os.path.lexists(twin):
        raise InputError(f"{twin.name} is there too", "remove the one that is not the run", file)
    session = file.parents[1].name
    if session.startswith("ses-") and f"_{session}_" not in file.name:
        raise InputError(
            f"it lies in {session}, and its name does not say so", f"add _{session} to its files' names", file
        )
    context = inheritance.nearest(file, "aslcontext", ".tsv")
    if context is None:
        raise InputError("it has no aslcontext.tsv", "put one beside it, with each volume's volume_type", file)
    sidecar = Sidecar.of(file, "asl", inheritance)
    if settings.bolus_duration and sidecar.text("ArterialSpinLabelingType").upper() != "PASL":
        sidecar.supply("LabelingDuration", settings.bolus_duration)
    run = read_series(file, sidecar, read_context(context), context)
    events = inheritance.nearest(file, "events", ".tsv")
    return replace(run, events_file=events, sources=(*run.sources, *filter(None, [events])))


def _with_anatomy(run: Run, index: _Index, settings: Settings) -> Run:
    """Add the T1w and the relaxation map: the session's own if there is one, else the subject's first."""

    def best(files: list[Path]) -> Path | None:
        own = [file for file in files if parse_name(file).entities.get("ses") == run.entities.get("ses")]
        plain = sorted(own or files, key=lambda file: "ce" in parse_name(file).entities)
        if len(plain) > 1:
            notes.append(f"of several such images, {plain[0].name} is used; --bids-filter-file can choose another")
        return plain[0] if plain else None

    notes = list(run.notes)
    t1w = None if "t1w" in settings.ignore else best(index.images("T1w", "anat"))
    relaxation = best(index.images("R1map", "anat") + index.images("T1map", "anat"))
    sources = (*run.sources, *filter(None, [t1w, relaxation]), *(find_lesions(t1w) if t1w else ()))
    return replace(run, t1w_file=t1w, relaxation_file=relaxation, sources=sources, notes=tuple(notes))


def _is_human(root: Path, label: str) -> bool:
    try:
        return Participants(root / "participants.tsv").is_human(label)
    except InputError:
        return True  # The brain's size decides; the group level reports what is wrong with the table.
