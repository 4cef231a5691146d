"""The checked description of a field map, from its files and their sidecars."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from aslflow.bids.images import read_header
from aslflow.bids.inputs.readout import Readout
from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.bids.names import parse_name
from aslflow.errors import InputError
from aslflow.methods.distortion.phase_map import HERTZ_PER_UNIT
from aslflow.methods.distortion.unwarping import PARALLEL, PhaseEncoding

# Longer than this (s), a field map's echo time is in milliseconds.
_LONGEST_ECHO = 0.2
# The first of these that is there is used.
MAGNITUDES = ("magnitude1", "magnitude", "magnitude2")


class EpiFile(NamedTuple):
    """One image of an opposite pair: the mean of these volumes of a file, or of all."""

    file: Path
    encoding: PhaseEncoding
    volumes: tuple[int, ...] = ()


@dataclass(frozen=True, kw_only=True)
class FieldMap:
    """What corrects a run's distortion. It has `epis`, `phase_files` or a `fieldmap_file`.

    Attributes
    ----------
    encoding : how the run's own series is distorted.
    epis : two images of opposite phase encoding.
    phase_files, echo_times : a phase difference or two phases, and the two echo times (s).
    fieldmap_file, units : the field itself, in "Hz", "rad/s" or "T".
    magnitude_file : the undistorted image that goes with the phases or the field.
    """

    encoding: PhaseEncoding
    epis: tuple[EpiFile, ...] = ()
    phase_files: tuple[Path, ...] = ()
    echo_times: tuple[float, ...] = ()
    fieldmap_file: Path | None = None
    units: str = "Hz"
    magnitude_file: Path | None = None

    @property
    def description(self) -> str:
        """Its kind and its files' names."""
        if self.epis:
            return f"the opposite pair {' and '.join(epi.file.name for epi in self.epis)}"
        if self.fieldmap_file:
            return f"the field map {self.fieldmap_file.name}"
        kind = "phase difference" if len(self.phase_files) == 1 else "phases"
        return f"the {kind} {' and '.join(file.name for file in self.phase_files)}"


def required_encoding(readout: Readout, file: Path) -> PhaseEncoding:
    """How an image is distorted; `InputError` if its sidecar does not say."""
    shape = read_header(file).shape
    encoding = readout.encoding(shape)
    if encoding is None:
        key = "TotalReadoutTime (or EffectiveEchoSpacing)" if readout.phase_encoding else "PhaseEncodingDirection"
        raise InputError(f"its sidecar lacks a valid {key}", "add it from the scan's protocol", file)
    if shape["ijk".index(encoding.direction[0])] < 2:
        raise InputError("its PhaseEncodingDirection is across its only slice", "correct the sidecar", file)
    return encoding


def opposite_pair(epis: Sequence[EpiFile]) -> tuple[EpiFile, ...]:
    """The first two images whose phase encodings run in opposite ways through the head; empty if none do."""
    headings = {epi: epi.encoding.heading(read_header(epi.file).affine) for epi in epis}
    return next((pair for pair in combinations(epis, 2) if headings[pair[0]] @ headings[pair[1]] < -PARALLEL), ())


def read_gradient_echo(files: Sequence[Path], sidecars: Mapping[Path, Sidecar], encoding: PhaseEncoding) -> FieldMap:
    """Describe a `_phasediff`, a `_phase1` and `_phase2`, or a `_fieldmap`, among `files` with their magnitudes."""
    named = {parse_name(file).suffix: file for file in reversed(files)}
    magnitude = next((named[suffix] for suffix in MAGNITUDES if suffix in named), None)
    if "fieldmap" in named:
        sidecar = sidecars[named["fieldmap"]]
        sidecar.require("Units")
        _check_grids(named["fieldmap"], magnitude)
        units = str(sidecar.choice("Units", list(HERTZ_PER_UNIT)))
        return FieldMap(encoding=encoding, fieldmap_file=named["fieldmap"], units=units, magnitude_file=magnitude)
    if "phasediff" in named:
        keys = [(named["phasediff"], "EchoTime1"), (named["phasediff"], "EchoTime2")]
    elif "phase1" in named and "phase2" in named:
        keys = [(named["phase1"], "EchoTime"), (named["phase2"], "EchoTime")]
    else:
        raise InputError(
            "the field map has no _phasediff, nor both _phase1 and _phase2", "add what is missing", files[0]
        )
    phases = tuple(dict.fromkeys(file for file, _ in keys))
    times = tuple(_echo_time(sidecars[file], key) for file, key in keys)
    if times[0] == times[1]:
        raise InputError(f"both of its echo times are {times[0]:g} s", "correct the sidecar", phases[0])
    if magnitude is None:
        raise InputError("it has no _magnitude1 image", "put the field map's magnitude image beside it", phases[0])
    _check_grids(*phases, magnitude)
    return FieldMap(encoding=encoding, phase_files=phases, echo_times=times, magnitude_file=magnitude)


def _echo_time(sidecar: Sidecar, key: str) -> float:
    sidecar.require(key)
    return sidecar.seconds(key, _LONGEST_ECHO)[0]


def _check_grids(first: Path, *others: Path | None) -> None:
    header = read_header(first)
    for file in filter(None, others):
        if not read_header(file).shares_grid(header):
            raise InputError(f"it is not on the grid of {first.name}", "convert the field map again", file)
