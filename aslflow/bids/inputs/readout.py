"""How an image was read out, as far as that decides whether two images can be compared."""

from dataclasses import dataclass

from aslflow.bids.inputs import vendors
from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.bids.inputs.vendors import StoredUnit

DEGREES = dict.fromkeys(("°", "deg", "degree", "degrees"), 1.0)
# Longer than this (s), an echo time is in milliseconds.
_LONGEST_ECHO = 1.0
_SEQUENCE_KEYS = ("PulseSequenceType", "SequenceName", "ScanningSequence")


@dataclass(frozen=True, kw_only=True)
class Readout:
    """One volume's readout. What the sidecar does not tell is None.

    Attributes
    ----------
    echo_time : in s.
    flip_angle : in degrees.
    phase_encoding : an axis of the stored image with its sign, as "j-".
    coil_corrected : whether the scanner has evened out the receive coil's shading.
    unit : the signal that a stored value of 1 stands for.
    """

    echo_time: float | None = None
    flip_angle: float | None = None
    phase_encoding: str | None = None
    coil_corrected: bool | None = None
    unit: StoredUnit | None = None


def read_readouts(sidecar: Sidecar, count: int) -> list[Readout]:
    """The readout of each of an image's volumes."""
    angles = sidecar.per_volume("FlipAngle", sidecar.numbers("FlipAngle", DEGREES), count) or [0.0] * count
    direction, corrected, unit = phase_encoding(sidecar), vendors.coil_corrected(sidecar), vendors.stored_unit(sidecar)
    return [
        Readout(
            echo_time=echo or None,
            flip_angle=angle or None,
            phase_encoding=direction,
            coil_corrected=corrected,
            unit=unit,
        )
        for echo, angle in zip(echo_times(sidecar, count) or [0.0] * count, angles)
    ]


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
