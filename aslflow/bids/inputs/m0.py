"""Which of a subject's M0 scans belong to a run."""

from dataclasses import replace
from pathlib import Path

from aslflow.bids.images import read_header
from aslflow.bids.inputs.describe import with_m0_scan
from aslflow.bids.inputs.readout import phase_encoding
from aslflow.bids.inputs.run import Run
from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.bids.names import Inheritance, differing_entities, parse_name
from aslflow.errors import InputError
from aslflow.methods.distortion.unwarping import PARALLEL, PhaseEncoding

_FROM_FMAP = "which has the series' phase encoding, serves as M0: check that it has the series' readout and gain too"


class M0Scans:
    """A subject's M0 scans. One in `fmap` serves distortion correction, and calibration only for want of another.

    `asl_files` are all the subject's series, selected or not: a scan that names one of them is not free for others.
    """

    def __init__(self, files: list[Path], asl_files: list[Path], inheritance: Inheritance):
        self._inheritance = inheritance
        self._files = [file for file in files if file.parent.name == "perf"]
        self._in_fmap = [file for file in files if file.parent.name == "fmap"]
        self._targets: dict[Path, set[str]] = {file: set() for file in files}
        self._saturated: set[Path] = set()
        for file in files:
            try:
                sidecar = self._sidecar(file)
            except InputError:
                continue  # It fails the runs that turn out to need it.
            self._targets[file] = intended_for(sidecar) & {stem(asl) for asl in asl_files}
            if "SaturationDuration" in sidecar and file in self._files:
                self._saturated.add(file)

    def attach(self, run: Run) -> Run:
        """The run with its M0 scans and its saturation series."""
        saturated = self._choose(run, sorted(self._saturated))[:1]
        plain = [file for file in self._files if file not in self._saturated]
        scans = self._choose(run, plain) if run.m0_type == "Separate" else []
        if run.m0_type == "Separate" and not scans + saturated:
            scans = self._choose(run, [file for file in self._in_fmap if self._encodes_like(file, run)])
            warnings = [f"there is no M0 scan in perf/, so fmap/{file.name}, {_FROM_FMAP}" for file in scans]
            run = replace(run, notes=(*run.notes, *warnings))
        if run.m0_type == "Separate" and not scans + saturated:
            hint = "; one in fmap/ serves only if it has the series' PhaseEncodingDirection" if self._in_fmap else ""
            cause = f"M0Type is Separate, but no _m0scan in perf/ is meant for this run{hint}"
            raise InputError(cause, "add the scan, name the run in its IntendedFor, or correct M0Type", run.asl_file)
        if run.m0_type != "Separate" and any(file.parent == run.asl_file.parent for file in plain):
            run = replace(run, notes=(*run.notes, f"M0Type is {run.m0_type}, so no separate M0 scan is used"))
        for file in scans + saturated:
            run = with_m0_scan(run, file, self._sidecar(file))
            if not self._targets[file]:
                note = f"{file.name} names no run in IntendedFor; no other can be meant"
                run = replace(run, notes=(*run.notes, note))
        return run

    def _choose(self, run: Run, files: list[Path]) -> list[Path]:
        own = {stem(file) for file in run.series_files}
        named = [file for file in files if self._targets[file] & own]
        if named:
            return named
        free = [file for file in files if not self._targets[file] and file.parents[1] == run.asl_file.parents[1]]
        echoes = [parse_name(file).entities.items() for file in (run.asl_file, *run.echo_files)]
        fitting = [file for file in free if any(parse_name(file).entities.items() <= echo for echo in echoes)]
        most = max((len(parse_name(file).entities) for file in fitting), default=0)
        chosen = [file for file in fitting if len(parse_name(file).entities) == most] or free
        # Echoes and phase encodings of one scan are told apart by their keys, when the analysis is planned.
        if any(differing_entities(chosen[0], file) - {"dir", "echo"} for file in chosen):
            cause = f"any of {', '.join(file.name for file in chosen)} could be its M0 scan"
            raise InputError(cause, "name the run in the right one's IntendedFor", run.asl_file)
        return chosen

    def _encodes_like(self, file: Path, run: Run) -> bool:
        """Whether a scan's phase encoding runs the same way through the head as the series'."""
        try:
            directions = {file: phase_encoding(self._sidecar(file)), run.asl_file: run.readout.phase_encoding}
            headings = [PhaseEncoding(d, 1.0).heading(read_header(f).affine) for f, d in directions.items() if d]
        except InputError:
            return False
        return len(headings) == 2 and bool(headings[0] @ headings[1] > PARALLEL)

    def _sidecar(self, file: Path) -> Sidecar:
        return Sidecar.of(file, "m0scan", self._inheritance)


def intended_for(sidecar: Sidecar) -> set[str]:
    """The stems of the files that a sidecar's IntendedFor names."""
    named = sidecar.raw("IntendedFor") or []
    return {stem(target) for target in (named if isinstance(named, list) else [named])}


def stem(path: object) -> str:
    """A BIDS URI, a path or a file name, without folders and extension."""
    return str(path).strip().replace("\\", "/").split("/")[-1].split(":")[-1].split(".nii")[0].lower()
