"""Every option of an analysis, in one frozen object."""

import math
import os
import re
from dataclasses import dataclass, fields
from pathlib import Path

from aslflow.doubts import FLAGS
from aslflow.errors import InputError
from aslflow.model_table import MODELS

TEMPLATE = "MNI152NLin2009aSym"
# NAME[:DESC], as `--atlas` takes it.
ATLAS_NAME = r"[A-Za-z0-9]+(:[A-Za-z0-9]+)*"

CHOICES = {
    "on_motion": ("flag", "exclude"),
    "subtraction": ("auto", "pairwise", "adjacent", "surround", "sinc"),
    "model": ("auto", *MODELS),
    "transit": ("voxel", "pooled"),
    "segmentation": ("auto", "r1", "t1w", "none"),
    "ignore": ("t1w", "fieldmaps"),
    "group_inference": ("voxel", "cluster", "tfce"),
    "exclude_flags": tuple(FLAGS),
}

# The settings that say which runs are meant; those of the group level; and those that both levels use.
SELECTION = ("participant_label", "session_label", "task", "bids_filter_file")
GROUP_ONLY = (
    "group_formula",
    "group_contrast",
    "n_permutations",
    "group_fwhm",
    "group_inference",
    "global_scaling",
    "group_name",
    "exclude",
    "exclude_flags",
)
BOTH_LEVELS = (*SELECTION, "on_motion", "atlas", "output_spaces")
# These may name a column of participants.tsv or sessions.tsv, in place of a number.
PER_SUBJECT = ("t1_blood", "hematocrit", "labeling_efficiency")

# Wide enough for any species and field, narrow enough to catch milliseconds and per cent.
_RANGES = {
    "com_limit": (1e-6, 1e3, "voxels"),
    "t1_blood": (0.1, 10, "seconds"),
    "t1_tissue": (0.1, 10, "seconds"),
    "partition_coefficient": (0.1, 2, "mL/g"),
    "labeling_efficiency": (0.01, 1, "a fraction"),
    "att": (0, 10, "seconds"),
    "bolus_duration": (0.01, 20, "seconds"),
    "exchange_time": (0, 10, "seconds"),
    "hematocrit": (0.1, 0.75, "a fraction, or 10 to 75 in per cent"),
    "dispersion": (0, 2, "seconds, or fit"),
    "t2_tissue": (0.005, 1, "seconds"),
    "t2_blood": (0.005, 1, "seconds"),
    "mt_delta": (0, 10, "1/s"),
    "extraction": (0.01, 1, "a fraction"),
    "m0_scale": (1e-12, 1e12, "a factor"),
    "smooth_kernel": (0, 100, "mm"),
    "arterial_threshold": (1e-4, 100, "per cent, or a fraction below 1"),
    "fwhm": (0, 100, "mm"),
    "group_fwhm": (0, 100, "mm"),
    "n_permutations": (100, 1e6, "a count"),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of the command line, under the same names with underscores.

    `None` leaves a value to the sidecar or the default. `--no-realign` is `realign=False`, and
    `--no-spatial-prior` is `spatial_prior=False`. `t1_blood`, `hematocrit` and `labeling_efficiency` may name a
    column of `participants.tsv` or `sessions.tsv`. Times are in seconds, lengths in mm, rates in 1/s.

    >>> Settings(t1_blood=1.7).t1_blood
    1.7
    """

    participant_label: tuple[str, ...] = ()
    session_label: tuple[str, ...] = ()
    task: tuple[str, ...] = ()
    bids_filter_file: Path | None = None
    ignore: tuple[str, ...] = ()
    derivatives: tuple[Path, ...] = ()

    com_limit: float = 0.25
    on_motion: str = "flag"
    realign: bool = True
    keep_outliers: bool = False

    subtraction: str = "auto"
    model: str = "auto"
    transit: str = "voxel"
    spatial_prior: bool = True

    t1_blood: float | str | None = None
    hematocrit: float | str | None = None
    t1_tissue: float | None = None
    partition_coefficient: float | None = None
    labeling_efficiency: float | str | None = None
    att: float | None = None
    bolus_duration: float | None = None
    exchange_time: float | None = None
    mt_delta: float | None = None
    extraction: float | None = None
    m0_scale: float | None = None
    smooth_kernel: float | None = None
    m0_from_controls: bool = False
    dispersion: float | str | None = None
    t2_tissue: float | None = None
    t2_blood: float | None = None

    segmentation: str = "auto"
    r1_gm: tuple[float, float] | None = None
    r1_wm: tuple[float, float] | None = None
    arterial_threshold: float | None = None
    pvc: bool = False
    output_spaces: tuple[str, ...] = ()
    atlas: tuple[Path, ...] = ()

    contrast: tuple[str, ...] = ()
    fwhm: float = 0.0
    deconvolve: bool = False
    dual_flip: bool = False
    transfer_function: Path | None = None

    group_formula: str | None = None
    group_contrast: tuple[str, ...] = ()
    n_permutations: int = 1000
    group_fwhm: float = 0.0
    group_inference: str = "voxel"
    global_scaling: bool = False
    group_name: str | None = None
    exclude: Path | None = None
    exclude_flags: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self._normalise()
        for name, allowed in CHOICES.items():
            _check_choice(name, getattr(self, name), allowed)
        for name, (low, high, unit) in _RANGES.items():
            value = getattr(self, name)
            if isinstance(value, str) and (name in PER_SUBJECT or (name, value) == ("dispersion", "fit")):
                continue
            if value is not None and (isinstance(value, str) or not low <= value <= high):
                raise InputError(f"{flag(name)} is {value}", f"give {low:g} to {high:g} ({unit})")
        if self.hematocrit is not None and self.t1_blood is not None:
            raise InputError("--hematocrit and --t1-blood both set the T1 of blood", "give one of them")
        for name in ("r1_gm", "r1_wm"):
            band = getattr(self, name)
            if band is not None and not (len(band) == 2 and 0 <= band[0] < band[1] < math.inf):
                raise InputError(f"{flag(name)} is {band}", "give LOW and HIGH in 1/s, the lower first")
        if self.group_name is not None and not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_+-]{0,63}", self.group_name):
            raise InputError(f"--group-name is {self.group_name!r}", "give up to 64 letters, digits, - and _")

    @property
    def arterial_fraction(self) -> float | None:
        """`arterial_threshold` as a fraction: from 1 up it is in per cent."""
        threshold = self.arterial_threshold
        return threshold / 100 if threshold and threshold >= 1 else threshold

    def given(self) -> list[str]:
        """The names of the settings that differ from their defaults."""
        return [field.name for field in fields(self) if getattr(self, field.name) != field.default]

    def _normalise(self) -> None:
        """Make tuples of lists and lone values, and absolute paths: Nipype runs each step in its own folder."""
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, list):
                value = tuple(value)
            elif field.default == () and not isinstance(value, tuple):
                value = () if value is None else (value,)
            if field.name == "derivatives":
                value = tuple(Path(os.path.abspath(path)) for path in value)
            elif field.name == "atlas":
                value = tuple(map(_atlas_entry, value))
            elif field.name == "output_spaces":
                value = tuple(map(space_label, value))
            elif field.name in ("bids_filter_file", "transfer_function", "exclude") and value is not None:
                value = Path(os.path.abspath(value))
            elif field.name == "hematocrit" and isinstance(value, int | float) and 10 <= value <= 75:
                value = value / 100
            object.__setattr__(self, field.name, value)


def flag(name: str) -> str:
    """The command-line spelling of a setting."""
    switched_off = name in ("realign", "spatial_prior")
    return "--" + "no-" * switched_off + name.replace("_", "-")


def space_label(text: str) -> str:
    """The `space-` label of a space as fMRIPrep's users spell it.

    >>> space_label("MNIPediatricAsym:cohort-2:res-2")
    'MNIPediatricAsym+2'
    """
    match = re.fullmatch(r"([A-Za-z0-9]+)(?::res-0?2)?(?:(?:\+|:cohort-)([A-Za-z0-9]+))?(?::res-0?2)?", text)
    if not match:
        remedy = "give asl, T1w or a template's name, with any :cohort-N; a template's maps are always at about 2 mm"
        raise InputError(f"--output-spaces is {text!r}", remedy)
    name = {"anat": "T1w", "t1w": "T1w"}.get(match[1].lower(), match[1])
    return f"{name}+{match[2]}" if match[2] else name


def _atlas_entry(entry: str | Path) -> Path:
    """An atlas's name as it is, and a file or folder as an absolute path."""
    is_name = re.fullmatch(ATLAS_NAME, str(entry)) and not os.path.exists(entry)
    return Path(entry if is_name else os.path.abspath(entry))


def _check_choice(name: str, given: str | tuple[str, ...], allowed: tuple[str, ...]) -> None:
    for value in given if isinstance(given, tuple) else (given,):
        if value not in allowed:
            raise InputError(f"{flag(name)} is {value!r}", f"choose from {', '.join(allowed)}")
