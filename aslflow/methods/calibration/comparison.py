"""Whether the images agree with the keys: the control images, predicted from M0 and compared with it.

The controls share the differences' gain, coil correction and readout, so any way in which M0 departs from them
is an error of the same size in CBF.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aslflow.doubts import TOLERATED_ERROR, Doubt
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.calibration.controls import control_share, mean_control_times, other_preparation
from aslflow.methods.grid import Array, divide

# A brain's median voxel has a T1 between these shares of grey matter's: white matter's, and cortex's with CSF.
_T1_SHARES = (0.7, 1.25)
# A preparation that no key names excuses the controls only if it predicts their level this closely.
_CLOSE = 0.03
# The M0 of blood differs from that of the median tissue by proton density and T2 as well.
_ESTIMATE_TOLERANCE = 0.25
# Suppression leaves a tenth to a half of the static signal. Brighter controls are no darker than M0.
_BRIGHTEST_SUPPRESSED = 0.7
# Sidecars of M0 scans often copy the series' BackgroundSuppression. Only controls this much darker refute that key.
_CLEARLY_DARKER = 0.4
# Another gain changes all tissues alike: the ratio's interquartile range is then below this share of it.
_SAME_CONTRAST = 0.12
_VOXELS_IN_FIT = 6000
_SHADING_DEGREE = 3


class Comparison(NamedTuple):
    """What the controls say of M0.

    Attributes
    ----------
    doubts : the ways in which they disagree.
    confirmed : which of "suppression", "inversion" and "shading" they show M0 to be free of.
    same_contrast : whether they differ by a gain or a shading alone, and so can take M0's place.
    notes : what they show that the keys do not.
    """

    doubts: list[Doubt]
    confirmed: tuple[str, ...] = ()
    same_contrast: bool = False
    notes: tuple[str, ...] = ()


def compare_with_controls(
    m0: Array, controls: Array, acquisition: Acquisition, mask: Array, t1: float, uniform: bool = False
) -> Comparison:
    """Compare the level and the shading of the controls with what M0 predicts.

    Parameters
    ----------
    m0 : the relaxed signal of each voxel of the mask, unsmoothed; with `uniform`, one number for all.
    controls : the mean control of each timing, (voxels, timings).
    t1 : that of grey matter (s).
    """
    tissue = _solid_tissue(m0, controls.max(axis=1))
    if acquisition.inversion_recovery or tissue.sum() < 10:
        return Comparison([])
    ratios = controls[tissue] / m0[tissue, None]
    if acquisition.suppressed:
        return _compare_suppressed(float(np.median(ratios, axis=0)[acquisition.first_echoes].min()))
    slice_delay = acquisition.slice_delays(mask)[tissue]
    if not (acquisition.look_locker or mean_control_times(acquisition, slice_delay).all()):
        return Comparison([])
    shown, excess = _best_preparation(ratios, acquisition, slice_delay, t1)
    timing = _most_relaxed(shown, t1)
    remainder = ratios[:, timing] / control_share(shown, slice_delay, t1)[:, timing]
    shading, scatter = _shading(remainder, np.array(np.nonzero(mask)).T[tissue])
    # Where the controls are far from relaxed, the tissues' T1 shades them too: white matter lies deep.
    fast, slow = (np.median(control_share(shown, slice_delay, share * t1)[:, timing]) for share in _T1_SHARES)
    by_t1 = float(fast / slow) - 1
    doubts = [*_level_doubt(excess, shown, uniform), *_shading_doubt(shading, by_t1 / 2, shown, uniform)]
    notes = () if shown is acquisition else (preparation_note(shown),)
    confirmed = () if doubts else ("suppression", "inversion", "shading")
    return Comparison(doubts, confirmed, scatter < _SAME_CONTRAST + by_t1 and not _saturates(shown), notes)


def shows_relaxed_m0(
    m0: Array, share: float, controls: Array, acquisition: Acquisition, mask: Array, t1: float
) -> bool | None:
    """Whether unsuppressed controls show that an M0 needed no division by `share`; None if they cannot tell."""
    tissue = _solid_tissue(m0, controls.max(axis=1))
    ratios, slice_delay = controls[tissue] / m0[tissue, None], acquisition.slice_delays(mask)[tissue]
    corrected, relaxed = (abs(_excess(ratios / factor, acquisition, slice_delay, t1)) for factor in (1, share))
    return None if abs(corrected - relaxed) < _CLOSE else relaxed < corrected


def with_controls_instead(doubt: Doubt) -> Doubt:
    """A doubt about M0, once the controls have taken its place."""
    size = f"with that M0, {doubt.explained()['Size']}; the controls stand in, which is right if they are unsuppressed"
    return replace(doubt, size=size)


def preparation_note(shown: Acquisition) -> str:
    """What to tell where the controls show another preparation than the keys imply."""
    found = "presaturated slices, which no key names" if shown.presaturated else "no presaturation, despite the cut-off"
    return f"the control images show {found}; InPlanePresaturation would settle it"


def _solid_tissue(m0: Array, control: Array) -> Array:
    """The voxels that are bright in both images: at the brain's edge, a ratio shows only misalignment."""
    return (m0 > 0.5 * np.median(m0)) & (control > 0.4 * np.median(control)) & (m0 > 0) & (control > 0)


def _saturates(acquisition: Acquisition) -> bool:
    """Whether the labelling darkens the controls itself, as one-coil CASL does by magnetisation transfer."""
    return acquisition.labeling not in ("PCASL", "PASL") and not acquisition.separate_coil


def _compare_suppressed(ratio: float) -> Comparison:
    if ratio < _BRIGHTEST_SUPPRESSED:
        return Comparison([], confirmed=("suppression",) if ratio < _CLEARLY_DARKER else ())
    cause = (
        f"BackgroundSuppression is true, but the controls are {ratio:.0%} as bright as M0: "
        "M0 is suppressed too or has a lower gain, or the series is not suppressed"
    )
    remedy = "use an unsuppressed M0, give its gain with --m0-scale, or correct the sidecar"
    return Comparison([Doubt("m0_mismatch", cause, remedy, size="CBF may be from 5% to ten times too high")])


def _most_relaxed(acquisition: Acquisition, t1: float) -> int:
    """The timing whose controls say most of M0, and least of T1 and T2."""
    return int(np.argmax(control_share(acquisition, np.zeros(1), t1)[0] * acquisition.first_echoes))


def _excess(ratios: Array, acquisition: Acquisition, slice_delay: Array, t1: float) -> float:
    timing = _most_relaxed(acquisition, t1)
    low, high = (
        np.median(ratios[:, timing] / control_share(acquisition, slice_delay, share * t1)[:, timing])
        for share in _T1_SHARES
    )
    return float(np.clip(1, low, high)) - 1


def _best_preparation(
    ratios: Array, acquisition: Acquisition, slice_delay: Array, t1: float
) -> tuple[Acquisition, float]:
    excess, other = _excess(ratios, acquisition, slice_delay, t1), other_preparation(acquisition)
    if other and abs(excess) > 2 * _CLOSE and abs(rival := _excess(ratios, other, slice_delay, t1)) < _CLOSE:
        return other, rival
    return acquisition, excess


def _level_doubt(excess: float, acquisition: Acquisition, uniform: bool) -> list[Doubt]:
    if abs(excess) <= (_ESTIMATE_TOLERANCE if uniform else TOLERATED_ERROR) or excess < 0 and _saturates(acquisition):
        return []
    reasons = "the series is suppressed" if excess < 0 else "M0 is suppressed or less recovered than its TR says"
    cause = (
        f"the controls are {1 + excess:.2f} times as bright as {'M0Estimate' if uniform else 'M0'} predicts: "
        f"the two have another gain or scale, or {reasons}"
    )
    return [Doubt("m0_mismatch", cause, "check both sidecars; give a known factor with --m0-scale", excess)]


def _shading(ratio: Array, places: Array) -> tuple[float, float]:
    """How far a smooth fit to the ratio strays from its median; and the ratio's scatter about that fit."""
    sample = slice(None, None, max(1, len(ratio) // _VOXELS_IN_FIT))
    values = np.log(ratio[sample])
    scaled = divide(places[sample] - places.mean(axis=0), places.std(axis=0))
    powers = [p for p in itertools.product(range(_SHADING_DEGREE + 1), repeat=3) if sum(p) <= _SHADING_DEGREE]
    design, weights = np.prod(scaled[:, None] ** np.array(powers), axis=2), np.ones(len(values))
    # Iteratively reweighted least squares, with Cauchy's weights: ventricles and lesions are no shading.
    for _ in range(4):
        fit = design @ np.linalg.lstsq(design * weights[:, None], values * weights, rcond=1e-6)[0]
        weights = (1 + ((values - fit) / (3 * np.median(np.abs(values - fit)) + 1e-4)) ** 2) ** -0.5
    reach = np.abs(np.percentile(fit, [5, 95]) - np.median(fit)).max()
    return float(np.expm1(reach)), float(np.ptp(np.percentile(values - fit, [25, 75])))


def _shading_doubt(shading: float, explained: float, acquisition: Acquisition, uniform: bool) -> list[Doubt]:
    if shading <= explained + (_ESTIMATE_TOLERANCE if uniform else TOLERATED_ERROR) or _saturates(acquisition):
        return []
    reason = "M0Estimate is one number" if uniform else "the coil's shading was probably corrected in only one of them"
    cause = f"the controls and M0 differ in shading: {reason}"
    size = f"CBF may be off by {shading:.0%} or more in parts of the brain"
    return [Doubt("m0_mismatch", cause, "use an M0 image with the series' own coil correction", size=size)]
