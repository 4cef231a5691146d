"""Which of a subject's field maps belongs to a run: by `B0FieldSource`, by `IntendedFor`, or beside its M0."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from aslflow.bids.images import read_header
from aslflow.bids.inputs.context import checked_types, read_context
from aslflow.bids.inputs.fieldmap import (
    MAGNITUDES,
    EpiFile,
    FieldMap,
    opposite_pair,
    read_gradient_echo,
    required_encoding,
)
from aslflow.bids.inputs.m0 import intended_for, stem
from aslflow.bids.inputs.readout import read_distortion
from aslflow.bids.inputs.run import Run
from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.bids.names import Inheritance, differing_entities, parse_name
from aslflow.doubts import Doubt
from aslflow.errors import InputError

_EPIS = ("epi", "m0scan", "asl")
_MEASUREMENTS = ("phasediff", "phase1", "phase2", "fieldmap")


def distortion_doubt(error: InputError) -> Doubt:
    """The flag of a run whose field map cannot be used."""
    place = f"{Path(error.file).name}: " if error.file else ""
    cause = f"distortion is not corrected: {place}{error.cause}"
    size = "frontal and temporal cortex may be displaced by several voxels"
    return Doubt("distortion", cause, f"{error.remedy}; or use --ignore fieldmaps", size=size)


class FieldMaps:
    """A subject's field maps.

    Parameters
    ----------
    images : callable
        Gives the subject's images of a suffix, in the folders of the datatypes that follow it.
    inheritance : Inheritance
        Finds their sidecars.
    ignored : bool
        Whether the user wants none used.
    """

    def __init__(self, images: Callable[..., list[Path]], inheritance: Inheritance, ignored: bool = False):
        self._inheritance = inheritance
        self._ignored = ignored
        self._magnitudes = [file for suffix in MAGNITUDES for file in images(suffix, "fmap")]
        self._sidecars: dict[Path, Sidecar] = {}
        self._unreadable: dict[Path, InputError] = {}
        for suffix in (*_EPIS, *_MEASUREMENTS):
            for file in images(suffix, "fmap", "perf"):
                try:
                    self._sidecars[file] = Sidecar.of(file, suffix, inheritance)
                except InputError as error:
                    self._unreadable[file] = error

    def attach(self, run: Run) -> Run:
        """The run, which has its M0 scans already, with its field map; or with the reason why that is of no use."""
        candidates, errors = self._candidates(run)
        if self._ignored:
            reason = "leaves the field map unused" if candidates or errors else "has no part in this run: it has none"
            return _noted(run, f"--ignore fieldmaps {reason}")
        if not candidates and not errors:
            return _noted(run, *self._unclaimed(run))
        if run.readout.spiral:
            return _noted(run, "the readout is a spiral, which a field blurs and does not shift: no field map is used")
        for files in candidates:
            try:
                fieldmap = self._read(files, run)
            except InputError as error:
                errors.append(error)
                continue
            used = [epi.file for epi in fieldmap.epis] or files
            notes = [f"another field map cannot be used: {error}" for error in errors]
            notes += [note for file in used if file in self._sidecars for note in self._sidecars[file].notes]
            if len(candidates) > 1:
                notes.append(f"of several field maps, {fieldmap.description} is used; B0FieldSource can choose another")
            return _noted(replace(run, fieldmap=fieldmap, sources=self._sources(run, used)), *notes)
        # A repair of any of these files must make the result stale.
        tried = [*(file for files in candidates for file in files), *self._broken(run)]
        return replace(run, doubts=(*run.doubts, distortion_doubt(errors[0])), sources=self._sources(run, tried))

    def _candidates(self, run: Run) -> tuple[list[list[Path]], list[InputError]]:
        """The files of each field map that is meant for a run, the first choice first; and any faults of the search."""
        own = [file for file in (run.asl_file, *run.m0_files) if file in self._sidecars]
        identifiers = next(filter(None, (self._names(file, "B0FieldSource") for file in own)), [])
        found = [files for name in identifiers if (files := self._identified(name, run))]
        if found:
            return found, []
        errors = [self._unreadable[file] for file in self._broken(run)]
        if identifiers:
            cause = f"its B0FieldSource is {', '.join(identifiers)[:60]}, and no file has that B0FieldIdentifier"
            errors.append(InputError(cause, "add the key to the field map's sidecars", run.asl_file))
        return self._intended(run) or self._beside_m0(run), errors

    def _names(self, file: Path, key: str) -> list[str]:
        value = self._sidecars[file].raw(key) or []
        return [str(name).strip() for name in (value if isinstance(value, list) else [value])]

    def _identified(self, name: str, run: Run) -> list[Path]:
        """Identifiers should be unique within a subject, but are often repeated in each session."""
        files = [file for file in self._sidecars if name in self._names(file, "B0FieldIdentifier")]
        return self._completed([file for file in files if _same_session(file, run)] or files)

    def _intended(self, run: Run) -> list[list[Path]]:
        own = {stem(file) for file in (*run.series_files, *run.m0_files)}
        meant = [file for file in self._in_fmap(self._sidecars) if intended_for(self._sidecars[file]) & own]
        meant.sort(key=lambda file: not _same_session(file, run))
        # The two halves of a pair may differ in any entity, so all such images are one candidate.
        groups = [[file for file in meant if _suffix(file) in _EPIS]]
        groups += [[file] for file in meant if _suffix(file) in _MEASUREMENTS]
        distinct = {frozenset(files): files for files in map(self._completed, groups) if files}
        return list(distinct.values())

    def _beside_m0(self, run: Run) -> list[list[Path]]:
        """M0 scans of several directions; or the only one, if it makes an opposite pair with the series."""
        files = self._completed([file for file in run.m0_files if file in self._sidecars])
        readouts = [read_distortion(self._sidecars[file]) for file in files]
        if not any(readout.readout_time or readout.echo_spacing for readout in (run.readout, *readouts)):
            return []  # Nothing in these sidecars suggests that a correction was meant.
        directions = {readout.phase_encoding for readout in readouts}
        if len(directions - {None}) > 1 or len({parse_name(file).entities.get("dir") for file in files}) > 1:
            return [files]
        try:
            return [files] if directions - {None, run.readout.phase_encoding} and self._read(files, run) else []
        except InputError:
            return []  # No field map was meant. The plan has its own doubt about such an M0.

    def _completed(self, files: Sequence[Path]) -> list[Path]:
        """The files with those that their names tie to them: magnitudes, the other phase, the other direction."""

        def is_tied(other: Path, file: Path) -> bool:
            differing = differing_entities(file, other)
            if _suffix(file) in _MEASUREMENTS:
                return not differing and _suffix(other) not in _EPIS
            return differing == {"dir"} and _suffix(other) == _suffix(file) != "asl"

        known = [*self._sidecars, *self._magnitudes]
        tied = [other for file in files for other in known if other.parent == file.parent and is_tied(other, file)]
        return list(dict.fromkeys([*files, *tied]))

    def _read(self, files: Sequence[Path], run: Run) -> FieldMap:
        encoding = required_encoding(run.readout, run.asl_file)
        if any(_suffix(file) in _MEASUREMENTS for file in files):
            return read_gradient_echo(files, self._sidecars, encoding)
        epis = [epi for file in files if (epi := self._epi(file, run))]
        # Where the field map has one direction, the run's own M0 or controls may be the other.
        for file in (*run.m0_files, run.asl_file):
            if not opposite_pair(epis) and file not in files and file in self._sidecars:
                epis += filter(None, [self._epi(file, run)])
        pair = opposite_pair(epis)
        if not pair:
            raise InputError(
                "the field map has one direction of phase encoding, and no M0 or unsuppressed control has the opposite",
                "add an M0 or EPI of the opposite direction, or correct PhaseEncodingDirection",
                files[0],
            )
        # The field is found where the first image's head lies, and the run's own images lie nearest to the series.
        own_first = sorted(pair, key=lambda epi: (epi.file.parent.name != "perf", epi.encoding != encoding))
        return FieldMap(encoding=encoding, epis=tuple(own_first))

    def _epi(self, file: Path, run: Run) -> EpiFile | None:
        """An image that can be half of a pair. Of a series, that is its M0, or controls that look like one."""
        sidecar = self._sidecars[file]
        encoding = required_encoding(read_distortion(sidecar), file)
        if _suffix(file) != "asl":
            return EpiFile(file, encoding)
        context = self._inheritance.nearest(file, "aslcontext", ".tsv")
        types = np.array(checked_types(read_context(context), read_header(file).volumes, context) if context else [])
        acquisition = run.acquisition
        prepared = acquisition.suppressed or acquisition.presaturated or acquisition.fair
        volumes = np.flatnonzero(types == ("m0scan" if "m0scan" in types or prepared else "control"))
        return EpiFile(file, encoding, tuple(volumes.tolist())) if len(volumes) else None

    def _unclaimed(self, run: Run) -> list[str]:
        """A note, if the session has a field map that says of no scan that it is meant for it."""
        unclaimed = [
            file.name
            for file in self._in_fmap(self._sidecars)
            if _same_session(file, run)
            and file not in run.m0_files
            and not (intended_for(self._sidecars[file]) or self._names(file, "B0FieldIdentifier"))
        ]
        remedy = "to correct distortion with it, name the run in its IntendedFor"
        return [f"fmap/{unclaimed[0]} names no scan, so it is not used; {remedy}"] if unclaimed else []

    def _broken(self, run: Run) -> list[Path]:
        """The session's field maps whose sidecars cannot be read, and which may therefore be meant for the run."""
        return [file for file in self._in_fmap(self._unreadable) if _same_session(file, run)]

    def _sources(self, run: Run, files: Sequence[Path]) -> tuple[Path, ...]:
        sidecars = [json for file in files if file in self._sidecars for json in self._sidecars[file].files]
        return tuple(dict.fromkeys([*run.sources, *files, *sidecars]))

    @staticmethod
    def _in_fmap(files: Iterable[Path]) -> list[Path]:
        return [file for file in files if file.parent.name == "fmap"]


def _suffix(file: Path) -> str:
    return parse_name(file).suffix


def _same_session(file: Path, run: Run) -> bool:
    return parse_name(file).entities.get("ses") == run.entities.get("ses")


def _noted(run: Run, *notes: str) -> Run:
    return replace(run, notes=tuple(dict.fromkeys([*run.notes, *notes])))
