"""How an image was read out, as far as that decides whether two images can be compared."""

from dataclasses import dataclass, replace

from aslflow.bids.inputs import vendors
from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.bids.inputs.vendors import StoredUnit
from aslflow.methods.distortion.unwarping import PhaseEncoding

DEGREES = dict.fromkeys(("°", "deg", "degree", "degrees"), 1.0)
# Echo times (s) this close are the same one, rounded otherwise.
SAME_ECHO = 2e-4
# Longer than this (s), an echo time is in milliseconds.
_LONGEST_ECHO = 1.0
# Likewise a total readout time, and an echo spacing.
_LONGEST_READOUT = 1.0
_LONGEST_SPACING = 0.01
_SEQUENCE_KEYS = ("PulseSequenceType", "SequenceName", "ScanningSequence")


@dataclass(frozen=True, kw_only=True)
class Readout:
    """One volume's readout. What the sidecar does not tell is None.

    Attributes
    ----------
    echo_time : in s.
    flip_angle : in degrees.
    phase_encoding : an axis of the stored image with its sign, as "j-".
    readout_time : the total readout time (s), by which a field in Hz shifts the image by as many voxels.
    echo_spacing : the effective echo spacing (s), from which the image's size gives that time.
    spiral : whether the readout is a spiral, which a field blurs and does not shift.
    coil_corrected : whether the scanner has evened out the receive coil's shading.
    unit : the signal that a stored value of 1 stands for.
    """

    echo_time: float | None = None
    flip_angle: float | None = None
    phase_encoding: str | None = None
    readout_time: float | None = None
    echo_spacing: float | None = None
    spiral: bool = False
    coil_corrected: bool | None = None
    unit: StoredUnit | None = None

    def encoding(self, shape: tuple[int, ...]) -> PhaseEncoding | None:
        """How an image of this shape is distorted; None if the keys do not say."""
        if self.phase_encoding is None:
            return None
        lines = shape["ijk".index(self.phase_encoding[0])]
        time = self.readout_time or (self.echo_spacing or 0) * (lines - 1)
        return PhaseEncoding(self.phase_encoding, time) if time else None


def read_readouts(sidecar: Sidecar, count: int) -> list[Readout]:
    """The readout of each of an image's volumes."""
    angles = sidecar.per_volume("FlipAngle", sidecar.numbers("FlipAngle", DEGREES), count) or [0.0] * count
    shared = replace(
        read_distortion(sidecar), coil_corrected=vendors.coil_corrected(sidecar), unit=vendors.stored_unit(sidecar)
    )
    return [
        replace(shared, echo_time=echo or None, flip_angle=angle or None)
        for echo, angle in zip(echo_times(sidecar, count) or [0.0] * count, angles)
    ]


def read_distortion(sidecar: Sidecar) -> Readout:
    """Only that part of a readout which decides its distortion."""
    total = spacing = lines = None
    with sidecar.optional():
        total = next(iter(sidecar.seconds("TotalReadoutTime", _LONGEST_READOUT)), None)
    if not total:
        with sidecar.optional():
            lines = sidecar.number("ReconMatrixPE", 2, 1e4)
            spacing = next(iter(sidecar.seconds("EffectiveEchoSpacing", _LONGEST_SPACING)), None)
    return Readout(
        phase_encoding=phase_encoding(sidecar),
        readout_time=spacing * (lines - 1) if spacing and lines else total or None,
        echo_spacing=spacing or None,
        spiral=sidecar.says("spiral", *_SEQUENCE_KEYS, "PulseSequenceDetails", "ScanOptions"),
    )


def echo_times(sidecar: Sidecar, count: int) -> list[float]:
    """Each volume's echo time (s); empty if unknown."""
    if isinstance(sidecar.raw("EchoTime"), list):
        return sidecar.per_volume("EchoTime", sidecar.seconds("EchoTime", _LONGEST_ECHO), count)
    with sidecar.optional():
        return sidecar.seconds("EchoTime", _LONGEST_ECHO) * count
    return []


def phase_encoding(sidecar: Sidecar) -> str | None:
    """The direction of phase encoding, as "j-"."""
    with sidecar.optional():
        return sidecar.choice("PhaseEncodingDirection", ("i", "j", "k", "i-", "j-", "k-"))
    return None


def is_spin_echo(sidecar: Sidecar) -> bool:
    """Whether the readout is a train of spin echoes, as nearly every 3D ASL readout is."""
    if sidecar.says(r"grase|tgse|rare|\b[ft]?se\b|epse|spin.?echo", *_SEQUENCE_KEYS):
        return True
    gradient_echo = sidecar.says(r"\bepi\b|epfid|gradient|\bGR\b|flash|tfe|ffe", *_SEQUENCE_KEYS)
    return sidecar.text("MRAcquisitionType").upper() == "3D" and not gradient_echo
