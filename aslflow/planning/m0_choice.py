"""Which M0 calibrates a run: its source, the volumes that match the series, and what makes them comparable."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from aslflow.bids.images import read_header
from aslflow.bids.inputs.m0_volumes import M0Volume
from aslflow.bids.inputs.readout import SAME_ECHO
from aslflow.bids.inputs.run import Run
from aslflow.doubts import Doubt
from aslflow.errors import InputError
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.constants import t1_gray
from aslflow.methods.distortion.unwarping import PARALLEL, PhaseEncoding, direction_along
from aslflow.methods.grid import Array
from aslflow.planning.gains import SAME_ANGLE, SAME_READOUT, Role, gain
from aslflow.record import Record
from aslflow.settings import Settings

# After this many T1 even an inversion has left under 5%.
_FULL_RECOVERY = 3.7


@dataclass(frozen=True, kw_only=True)
class M0Choice:
    """The M0 volumes that are used. Each tuple has a value for each of them.

    Attributes
    ----------
    volumes : their places among all of the run's M0 volumes.
    times : how long each recovered (s).
    gains : the factors that bring them onto the series' scale.
    preparation_times : their times after an inversion or saturation (s), if they are such a series; else empty.
    flip_angle : the angle (degrees) of the excitations from which they recover.
    may_be_relaxed : whether the first may have had far longer than its time.
    suspicions : doubts from the keys, by what they suspect; each holds unless the images refute it.
    encodings : how each is distorted, where the run has a field map; else empty.
    if_distorted : the doubt that holds if that field map turns out to be of no use.
    """

    volumes: tuple[int, ...] = ()
    times: tuple[float, ...] = ()
    gains: tuple[float, ...] = ()
    preparation_times: tuple[float, ...] = ()
    flip_angle: float = 90.0
    may_be_relaxed: bool = False
    suspicions: dict[str, Doubt] = field(default_factory=dict)
    encodings: tuple[PhaseEncoding, ...] = ()
    if_distorted: Doubt | None = None


def m0_source(run: Run, acquisition: Acquisition, settings: Settings) -> str | None:
    """What calibrates the run: "saturation", "estimate", "scan", "inversion", "control", "suppressed" or None."""
    if run.saturation_file:
        return "saturation"
    if run.m0_type != "Absent":
        return "estimate" if run.m0_type == "Estimate" else "scan"
    if acquisition.inversion_recovery:
        return "inversion" if acquisition.inversion_series else None
    if not acquisition.has_pairs:
        return None
    if acquisition.suppressed:
        return "suppressed" if settings.m0_from_controls else None
    return "control"


def check_controls_can_serve(acquisition: Acquisition) -> None:
    """Refuse controls as M0 where it is unknown how long they recovered."""
    times = np.array(acquisition.repetition_times or [0.0] * len(acquisition.delays))
    if not acquisition.presaturated and not times[acquisition.is_type("control")].all():
        cause = "the control images must serve as M0, and RepetitionTimePreparation is missing, 0 or impossibly short"
        raise InputError(cause, "add it to the sidecar, in seconds")


def choose_m0_volumes(run: Run, acquisition: Acquisition, record: Record) -> M0Choice:
    """Take the volumes that are most like the series; record what was left out, mended and left in doubt."""
    offered = _offered(run, acquisition)
    if not offered:
        return M0Choice()
    distances = [_distance(volume, run, acquisition) for volume in offered]
    places = [place for place, distance in enumerate(distances) if distance == min(distances)]
    chosen = [offered[place] for place in places]
    if len(chosen) < len(offered):
        differing = [name for name, *values in zip(_CRITERIA, *distances) if len(set(values)) > 1]
        record.notes.append(
            f"of {len(offered)} M0 volumes, which differ in {' and '.join(differing)}, "
            f"the {len(chosen)} most like the series are used"
        )
    first = chosen[0]
    return replace(
        _made_comparable(chosen, run, acquisition, record),
        volumes=tuple(places),
        times=tuple(volume.recovery_time for volume in chosen),
        preparation_times=_preparation_times(chosen, acquisition, record),
        flip_angle=90.0 if first.saturated or acquisition.spin_echo else min(first.readout.flip_angle or 90.0, 90.0),
        may_be_relaxed=first.may_be_relaxed,
    )


def compare_saturation(run: Run, acquisition: Acquisition, record: Record) -> M0Choice:
    """The gains, encodings and doubts of a saturation series. All its volumes are used."""
    if not run.saturation_volumes:
        return M0Choice(encodings=(run.fieldmap.encoding,) if run.fieldmap else ())
    return _made_comparable(run.saturation_volumes, run, acquisition, record)


def _made_comparable(volumes: Sequence[M0Volume], run: Run, acquisition: Acquisition, record: Record) -> M0Choice:
    """What brings volumes onto the series' scale and geometry, and the doubts that remain."""
    readouts = dict.fromkeys(volume.readout for volume in volumes)
    gains = {readout: gain(readout, run.readout, acquisition, Role(), record) for readout in readouts}
    suspicions = dict(_suspicions(volumes, run, acquisition))
    choice = M0Choice(gains=tuple(gains[volume.readout] for volume in volumes), suspicions=suspicions)
    if run.fieldmap is None:
        return choice
    encodings = {volume: _encoding(volume, run, run.fieldmap.encoding, record) for volume in dict.fromkeys(volumes)}
    if_distorted = suspicions.pop("distortion", None)
    return replace(choice, encodings=tuple(encodings[volume] for volume in volumes), if_distorted=if_distorted)


def _encoding(volume: M0Volume, run: Run, series: PhaseEncoding, record: Record) -> PhaseEncoding:
    """How an M0 volume is distorted; what its sidecar leaves out is taken from the series."""
    header = read_header(volume.file)
    if own := volume.readout.encoding(header.shape):
        return own
    if volume.file == run.asl_file:
        return series
    direction = volume.readout.phase_encoding
    if direction is None:
        heading = series.heading(read_header(run.asl_file).affine)
        direction = direction_along(-heading if _encodes_otherwise(volume, run) else heading, header.affine)
    assumed = PhaseEncoding(direction, volume.readout.readout_time or series.readout_time)
    record.notes.append(
        f"{volume.file.name} lacks PhaseEncodingDirection or TotalReadoutTime: by the series', it is corrected for "
        f"distortion as {assumed.direction} and {assumed.readout_time:g} s"
    )
    return assumed


def _offered(run: Run, acquisition: Acquisition) -> Sequence[M0Volume]:
    """A `Run` that a program made or changed itself may give only the repetition times."""
    included = [time for time, kind in zip(acquisition.repetition_times, acquisition.volume_types) if kind == "m0scan"]
    if run.m0_times and run.m0_times != tuple(volume.recovery_time for volume in run.m0_volumes):
        return [M0Volume(file=run.asl_file, recovery_time=time) for time in run.m0_times]
    times = included if run.m0_type == "Included" else []
    return run.m0_volumes or [M0Volume(file=run.asl_file, recovery_time=time) for time in times]


_CRITERIA = ("suppression", "inversion time", "phase encoding", "coil correction", "echo time", "flip angle")


def _distance(volume: M0Volume, run: Run, acquisition: Acquisition) -> tuple[float, ...]:
    """How unlike the series a volume is by each of `_CRITERIA`, the gravest first."""
    own, series = volume.readout, run.readout
    return (
        volume.suppressed,
        _is_prepared(volume, acquisition),
        _encodes_otherwise(volume, run),
        None not in (own.coil_corrected, series.coil_corrected) and own.coil_corrected != series.coil_corrected,
        round(abs((own.echo_time or series.echo_time or 0) - (series.echo_time or 0)) / SAME_ECHO / 2),
        round(abs((own.flip_angle or series.flip_angle or 90) - (series.flip_angle or 90)) / SAME_ANGLE / 2),
    )


def _is_prepared(volume: M0Volume, acquisition: Acquisition) -> bool:
    return 0 < (volume.preparation_time or 0) < _FULL_RECOVERY * t1_gray(acquisition.field_strength)


def _encodes_otherwise(volume: M0Volume, run: Run) -> bool:
    """A direction names an axis of its own file, so two are compared by where they point in the scanner."""
    own, series = volume.readout.phase_encoding, run.readout.phase_encoding
    if not (own and series):
        return volume.direction not in (None, run.entities.get("dir"))
    return bool(_heading(own, volume.file) @ _heading(series, run.asl_file) <= PARALLEL)


def _heading(direction: str, file: Path) -> Array:
    return PhaseEncoding(direction, 1.0).heading(read_header(file).affine)


def _preparation_times(chosen: Sequence[M0Volume], acquisition: Acquisition, record: Record) -> tuple[float, ...]:
    """The times of a series that recovers from a pulse, which is fitted and never averaged."""
    times = tuple(volume.preparation_time or 0.0 for volume in chosen)
    if not _is_prepared(chosen[0], acquisition) or len(set(times)) == 1:
        return ()
    remedy = "add an M0 scan without an inversion or saturation pulse"
    if len(set(times)) == 2:
        raise InputError("the M0 volumes have two inversion times: too few to fit, and unlike", remedy, chosen[0].file)
    cause = f"the M0 scan is a recovery series at {len(set(times))} inversion times, to which M0 is fitted"
    record.weigh(Doubt("m0_mismatch", cause, remedy, size="an imperfect pulse can move CBF by over 10%"))
    return times


def _suspicions(chosen: Sequence[M0Volume], run: Run, acquisition: Acquisition) -> Iterator[tuple[str, Doubt]]:
    """The chosen volumes are all equally unlike the series, so the first speaks for them."""
    volume = chosen[0]
    own, series = volume.readout, run.readout
    if volume.suppressed:
        cause = f"the sidecar of {volume.file.name} says BackgroundSuppression, and a suppressed image is no M0"
        remedy = "use an unsuppressed M0; if this is one, correct its sidecar"
        yield "suppression", Doubt("m0_mismatch", cause, remedy, size="CBF may be several times too high")
    if _is_prepared(volume, acquisition) and len({other.preparation_time for other in chosen}) == 1:
        cause = f"the M0 scan has an InversionTime of {volume.preparation_time:g} s, and is taken to have no inversion"
        left = abs(1 - 2 * np.exp(-(volume.preparation_time or 0) / t1_gray(acquisition.field_strength)))
        yield (
            "inversion",
            Doubt("m0_mismatch", cause, "use an M0 without one, or remove the key", 1 / max(left, 0.05) - 1),
        )
    if None not in (own.coil_corrected, series.coil_corrected) and own.coil_corrected != series.coil_corrected:
        cause = (
            f"by ImageType, the coil's shading was corrected in {'M0' if own.coil_corrected else 'the series'} alone"
        )
        yield (
            "shading",
            Doubt("m0_mismatch", cause, "export both alike", size="CBF may be off by 30% from centre to edge"),
        )
    if own.phase_encoding and series.phase_encoding and _encodes_otherwise(volume, run):
        cause = (
            f"the M0's PhaseEncodingDirection is {own.phase_encoding} and the series' {series.phase_encoding}, "
            "which by their headers point different ways through the head, so the two are distorted differently"
        )
        yield (
            "distortion",
            Doubt("m0_mismatch", cause, SAME_READOUT, size="frontal and temporal CBF may be off by 30% or more"),
        )
