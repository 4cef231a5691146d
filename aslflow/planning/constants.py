"""A run's constants, each from an option, a column of the dataset's tables, the sidecar or a default."""

from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path

from aslflow.bids.inputs.participants import Participants
from aslflow.bids.inputs.run import Run
from aslflow.bids.text import column_key
from aslflow.errors import InputError
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.constants import Constants, default_constants, t1_blood_by_hematocrit
from aslflow.methods.models import all_models
from aslflow.record import Record
from aslflow.settings import PER_SUBJECT, Settings, flag

# The names in the outputs, where they are not the settings' own in title case.
_RECORDED_NAMES = {"t1_blood": "T1Blood", "t1_tissue": "T1Tissue", "mt_delta": "MTDelta"}
# The fit behind the T1 of blood by haematocrit was made up to this field (T).
_HIGHEST_FITTED_FIELD = 7.35


def choose_constants(run: Run, acquisition: Acquisition, model: str, settings: Settings, record: Record) -> Constants:
    """The constants that a model uses, each recorded with its source."""
    used, own = all_models()[model].constants_used, _for_this_subject(run, settings)
    names = [field.name for field in fields(Constants) if getattr(own, field.name, None) is not None]
    given = {name: getattr(own, name) for name in names if name in used}
    sources = {
        name: "column" if isinstance(getattr(settings, name), str) and name in PER_SUBJECT else "flag" for name in given
    }
    record.notes += [f"{flag(name)} has no part in the {model} model" for name in names if name not in used]
    if own.hematocrit is not None and "t1_blood" in used:
        sources["t1_blood"] = "column" if isinstance(settings.hematocrit, str) else "flag"
        given["t1_blood"] = _by_hematocrit(float(own.hematocrit), acquisition, sources["t1_blood"], record)
    if acquisition.efficiency is not None:
        sources.setdefault("labeling_efficiency", "sidecar")
    if acquisition.suppressed and sources.get("labeling_efficiency") == "sidecar" and "labeling_efficiency" in used:
        record.notes.append(
            "LabelingEfficiency is taken to include the loss to background suppression, which is about 5% a pulse; "
            "if it does not, give the product with --labeling-efficiency"
        )
    constants = replace(default_constants(acquisition), **given)
    for name in used:
        key = _RECORDED_NAMES.get(name, name.title().replace("_", ""))
        record.add_constant(key, getattr(constants, name), sources.get(name, "default"))
    if acquisition.timings and acquisition.has_cutoff:
        durations = sorted({acquisition.slice_saturation or timing.duration for timing in acquisition.timings})
        source = "sidecar" if settings.bolus_duration is None else "flag"
        record.add_constant("BolusDuration", durations[0] if len(durations) == 1 else durations, source)
    return constants


def _by_hematocrit(hematocrit: float, acquisition: Acquisition, source: str, record: Record) -> float:
    if acquisition.field_strength > _HIGHEST_FITTED_FIELD:
        raise InputError("the T1 of blood by haematocrit is known only up to 7 T", "give --t1-blood instead")
    record.add_constant("Hematocrit", hematocrit, source)
    record.facts["T1BloodSource"] = "hematocrit"
    record.methods.append("The T1 of blood came from the haematocrit [@hales2016].")
    return t1_blood_by_hematocrit(hematocrit, acquisition.field_strength)


def _columns(settings: Settings) -> dict[str, str]:
    return {name: value for name in PER_SUBJECT if isinstance(value := getattr(settings, name), str)}


def _for_this_subject(run: Run, settings: Settings) -> Settings:
    """The settings with the run's own value for each that names a column. A cohort must not mix those with defaults."""
    for name, column in _columns(settings).items():
        if run.bids_dir is None:
            raise InputError(f"{flag(name)} names a column, and the run is of no dataset", "give a number")
        tables = Participants(run.bids_dir / "participants.tsv")
        own = _with_cell(settings, name, tables, run.entities["sub"], run.entities.get("ses"))
        if own is None:
            cause = f"{flag(name)} names the column {column!r}, which has no value for this subject or session"
            raise InputError(
                cause, "fill it in, or leave the subject out; the default would bias it against the others"
            )
        settings = own
    return settings


def _with_cell(
    settings: Settings, name: str, tables: Participants, subject: str, session: str | None
) -> Settings | None:
    column = getattr(settings, name)
    value, cell = tables.value(column, subject, session), tables.cell(column, subject, session)
    if value is None or cell is None:
        return None
    place = f"{column} in line {cell.line} is {cell.text[:40]!r}"
    if isinstance(value, str):
        raise InputError(f"{place}, which is not a number", "correct it", cell.file)
    try:
        return replace(settings, **{name: value})  # type: ignore[arg-type]
    except InputError as error:
        raise InputError(f"{place}, which {flag(name)} cannot be", error.remedy, cell.file) from None


def check_columns(settings: Settings, bids_dir: Path, subjects: Sequence[str]) -> None:
    """Refuse a column that is missing, or holds an impossible value, before any work."""
    tables = Participants(bids_dir / "participants.tsv")
    for name, column in _columns(settings).items():
        known = tables.columns(subjects)
        if column_key(column) not in known:
            cause = f"{flag(name)} is {column!r}, which is no number, and no column of participants.tsv or sessions.tsv"
            raise InputError(
                cause, f"give a number, or one of these columns: {', '.join(known) or 'there are none'}", bids_dir
            )
        for subject in subjects:
            sessions = [folder.name.removeprefix("ses-") for folder in (bids_dir / f"sub-{subject}").glob("ses-*")]
            for session in [*sessions] if sessions else [None]:
                _with_cell(settings, name, tables, subject, session)
