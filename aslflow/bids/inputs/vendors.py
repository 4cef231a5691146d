"""What particular scanners and converters do. Each rule names its source, and is as narrow as that evidence.

No other module asks who made the scanner. A source such as "dcm2niix 957" is a thread of that project's tracker.
"""

import re
from dataclasses import replace
from typing import NamedTuple

from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.doubts import Doubt
from aslflow.methods.acquisition import Acquisition

_MAKERS = {"GE": r"^(GE(\b|_|MS|HC)|GENERAL ELECTRIC)", "Philips": "philips", "Siemens": "siemens", "Bruker": "bruker"}

_GE_M0_RECOVERY = 2.0
_GE_GAIN = 32.0
_GE_PROTOTYPE_GAIN = 45.24
_GE_LAST_PROTOTYPE_VERSION = 15
_SIEMENS_M0_GAIN = 10.0
# The first dcm2niix that honours its own UsePhilipsFloatNotDisplayScaling where real-world values are stored.
_DCM2NIIX_PHILIPS_FIX = 20210317
# Bruker also built scanners for people, up to 4 T.
_LEAST_PRECLINICAL_FIELD = 4.5


class StoredUnit(NamedTuple):
    """The signal that a stored value of 1 stands for; the keys that say so; and whether they leave no doubt."""

    size: float
    keys: str
    known: bool = True


def _made_by(sidecar: Sidecar, maker: str) -> bool:
    return sidecar.says(_MAKERS[maker], "Manufacturer")


def is_ge_product(sidecar: Sidecar, types: tuple[str, ...]) -> bool:
    """GE's 3D spiral sequence, which stores differences and never label or control images."""
    flat = sidecar.text("MRAcquisitionType").upper() == "2D"
    return _made_by(sidecar, "GE") and "deltam" in types and "control" not in types and not flat


def mend_labeling(sidecar: Sidecar, types: tuple[str, ...]) -> None:
    """GE's product labels pseudo-continuously, and a converter may call that CASL (dcm2niix 957)."""
    if is_ge_product(sidecar, types) and sidecar.text("ArterialSpinLabelingType").upper() == "CASL":
        sidecar.correct("ArterialSpinLabelingType", "PCASL")
        cause = "ArterialSpinLabelingType is CASL, and GE's 3D sequence is PCASL: it is analysed as PCASL"
        if "LabelingEfficiency" in sidecar:
            sidecar.note(cause)
        else:
            size = "if it really is CASL, CBF is 20% too low"
            sidecar.doubt(Doubt("model_assumption", cause, "write PCASL in the sidecar", size=size))


def m0_recovery_time(sidecar: Sidecar, types: tuple[str, ...]) -> float | None:
    """GE reads M0 2 s after a saturation, and reports the sequence's TR (ExploreASL 2125). From the ASL sidecar."""
    return _GE_M0_RECOVERY if is_ge_product(sidecar, types) else None


def m0_may_be_relaxed(sidecar: Sidecar, types: tuple[str, ...]) -> bool:
    """Siemens' 2D sequences open with an M0 that no excitation precedes, under the series' TR (ExploreASL 699)."""
    times = sidecar.raw("RepetitionTimePreparation")
    own_time = isinstance(times, list) and len(times) > 1 and times[0] != times[1]
    only_first = types[0] == "m0scan" and types.count("m0scan") == 1
    flat = sidecar.text("MRAcquisitionType").upper() == "2D"
    custom = sidecar.says("CustomerSeq", "PulseSequenceDetails")
    return _made_by(sidecar, "Siemens") and flat and only_first and not (own_time or custom)


def with_stored_scale(acquisition: Acquisition, sidecar: Sidecar) -> Acquisition:
    """The acquisition with any factor by which its scanner may store differences too large against M0."""
    if is_ge_product(sidecar, acquisition.volume_types):
        return _with_ge_scale(acquisition, sidecar)
    if _made_by(sidecar, "Siemens") and acquisition.suppressed and not acquisition.slice_times:
        # Some of Siemens' 3D sequences do so, and no key tells which (ASLPrep 292; ExploreASL's quantification).
        return replace(
            acquisition,
            stored_scale=_SIEMENS_M0_GAIN,
            stored_scale_assumed=True,
            stored_scale_expected=False,
            stored_scale_name="SiemensScale",
            stored_scale_reason="the tenfold gain that some of Siemens' 3D sequences give the suppressed series",
        )
    return acquisition


def _with_ge_scale(acquisition: Acquisition, sidecar: Sidecar) -> Acquisition:
    """GE sums its averages, and amplifies the difference more than M0 (ASLPrep 292; ExploreASL's quantification)."""
    version = re.match(r"\d\d(?!\d)", sidecar.text("SoftwareVersions"))
    gain = _GE_PROTOTYPE_GAIN if version and int(version[0]) <= _GE_LAST_PROTOTYPE_VERSION else _GE_GAIN
    key = next((key for key in ("NumberOfExcitations", "NumberOfAverages") if key in sidecar), "NumberOfExcitations")
    averages = sidecar.number(key, 0.1, 1000)
    reason = f"GE's scale of {gain:g} × NumberOfExcitations"
    scaled = replace(acquisition, stored_scale=gain * (averages or 1.0), stored_scale_reason=reason)
    if averages is None:
        return replace(scaled, stored_scale_assumed=True, stored_scale_reason=f"{reason}, which the sidecar lacks")
    # In eASL that number may count the Hadamard encodings, of which there is one more than delays (ExploreASL 1025).
    encodings = len(acquisition.timings) + 1
    if encodings in (4, 8) and averages % encodings == 0:
        return replace(
            scaled,
            stored_scale_alternative=gain * averages / encodings,
            stored_scale_assumed=True,
            stored_scale_reason=f"{reason}, which in eASL may count the {encodings} encodings as averages",
        )
    return scaled


def stored_unit(sidecar: Sidecar) -> StoredUnit | None:
    """Philips scales each series anew, and only its floating-point values compare (dcm2niix 189, 493, 575).

    A display value is the floating-point one times the rescale slope and the scale slope.
    """
    with sidecar.optional():
        scale, rescale, real_world = (
            sidecar.number(f"Philips{name}Slope", 1e-20, 1e20) for name in ("Scale", "Rescale", "RWV")
        )
        floating = sidecar.flag("UsePhilipsFloatNotDisplayScaling")
        version = re.search(r"20\d{6}", sidecar.text("ConversionSoftwareVersion"))
        if scale and real_world and version and int(version[0]) < _DCM2NIIX_PHILIPS_FIX:
            return StoredUnit(1 / (scale * real_world), "PhilipsScaleSlope and PhilipsRWVSlope")
        if floating:
            return StoredUnit(1.0, "UsePhilipsFloatNotDisplayScaling")
        if scale:
            keys = "PhilipsScaleSlope and PhilipsRescaleSlope"
            return StoredUnit(1 / (scale * (rescale or 1.0)), keys, known=floating is not None)
    return None


def coil_corrected(sidecar: Sidecar) -> bool | None:
    """Siemens marks an image with NORM where Prescan Normalize has evened out the coil's shading."""
    keys = ("ImageType", "ImageTypeText")
    return sidecar.says(r"\bNORM\b", *keys) if _made_by(sidecar, "Siemens") and "ImageType" in sidecar else None


def reads_phases(sidecar: Sidecar) -> bool:
    """Philips acquires several delays as Look-Locker "phases", and converters do not say so (dcm2niix 533)."""
    return _made_by(sidecar, "Philips")


def has_tenfold_voxels(sidecar: Sidecar, field_strength: float) -> bool:
    """Whether a head-sized image is an animal's: Bru2Nii enlarges Bruker's voxels tenfold by default (Bru2Nii 21)."""
    return _made_by(sidecar, "Bruker") and field_strength > _LEAST_PRECLINICAL_FIELD
