"""Whether a CBF map can be used: its level, noise, arteries, symmetry and coverage. None of this needs a T1w.

Each limit is a guide value, set between what healthy scans show and what the fault gives; the manual lists both.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from aslflow.doubts import Doubt
from aslflow.methods.filters import smooth_rows
from aslflow.methods.grid import Array, divide, transform_points

# The mean CBF (mL/100g/min) that a living brain can have, from old age to childhood or under anaesthesia.
_PLAUSIBLE_HUMAN = (8.0, 130.0)
_PLAUSIBLE_ANIMAL = (10.0, 600.0)
_LEAST_SNR = 1.25
_MOST_NEGATIVE = 0.15
_LEAST_QEI = 0.45
_MOST_VARIATION = 1.0
# A whole side over the other; a territory over its mirror image; the front or the back over the rest.
_LEAST_SIDE_RATIO = 0.72
_LEAST_MIRROR_RATIO = 0.6
_LEAST_END_RATIO = 0.45
# The share of the brain's length at the front and at the back that stands for the anterior and posterior arteries.
_END_SHARE = 0.25
_MOST_CUT_OFF = 0.25
# A thinner stack (mm) was never meant to hold the brain.
_THICKEST_SLAB = 60.0
_FILLED_SLICE = 0.4
_TERRITORIES = ("posterior", "middle", "anterior")


def level_doubts(mean_cbf: float, absolute: bool, human: bool) -> Iterator[Doubt]:
    """What a brain's mean CBF (mL/100g/min, or normalised) gives away."""
    low, high = _PLAUSIBLE_HUMAN if human else _PLAUSIBLE_ANIMAL
    if mean_cbf < 0:
        remedy = "check their order in aslcontext.tsv; they are never swapped back for you"
        yield Doubt(
            "negative_cbf",
            "mean flow is negative, as if label and control were swapped",
            remedy,
            size="every value has the wrong sign",
        )
    if absolute and not low <= abs(mean_cbf) <= high:
        cause = f"mean flow is {mean_cbf:.3g} mL/100g/min, and a living brain's is from {low:g} to {high:g}"
        remedy = "check the M0's scale (--m0-scale), the timing, and which volume is which in aslcontext.tsv"
        yield Doubt("implausible_cbf", cause, remedy, size="CBF is probably off severalfold")


def spatial_noise(values: Array, mask: Array) -> float:
    """The noise of a map without repeats, from what smoothing removes; fine anatomy makes it somewhat high."""
    residual = values - smooth_rows(values[:, None], mask, 1.0)[:, 0]
    # The lower quartile of a half-normal is 0.319 of its SD, and edges reach it least.
    return float(np.percentile(np.abs(residual), 25) / 0.319)


def temporal_noise(series: Array) -> float:
    """The standard error of a typical voxel's mean over (voxels, differences).

    Differences two apart share no volume in any subtraction, and a task or a drift changes little between them.
    """
    steps = series[:, 2:] - series[:, :-2]
    overlapping = np.sum(np.diff(series, axis=1) ** 2) / (series.shape[1] - 1) < 0.6 * np.sum(steps**2) / steps.shape[1]
    independent = series.shape[1] / (2 if overlapping else 1)
    variances = np.mean(steps.astype(float) ** 2, axis=1) / 2
    return float(np.sqrt(variances[variances <= np.percentile(variances, 98)].mean() / independent))


def variation(cbf: Array, snr: float) -> float:
    """The spatial coefficient of variation, without the part that noise explains."""
    return float(np.sqrt(np.maximum(divide(cbf.var(), cbf.mean() ** 2) - divide(1.0, np.array(snr**2)), 0)))


def noise_doubts(measures: Mapping[str, float]) -> Iterator[Doubt]:
    """What `snr`, `negative_share` and `qei_cbf` say, of those that were measured."""
    snr, negative, qei = (measures.get(name, np.nan) for name in ("snr", "negative_share", "qei_cbf"))
    findings = {
        f"a voxel's signal-to-noise ratio is {snr:.2g} (at least {_LEAST_SNR:g} is needed)": snr < _LEAST_SNR,
        f"{negative:.0%} of the brain is negative (at most {_MOST_NEGATIVE:.0%})": negative > _MOST_NEGATIVE,
        f"the quality index is {qei:.2f} (at least {_LEAST_QEI:g})": qei < _LEAST_QEI,
    }
    if cause := ", and ".join(text for text, found in findings.items() if found):
        remedy = "look at the map and the motion; use only large regions, or leave the run out"
        yield Doubt("low_snr", cause, remedy, size="a voxel's error is about as large as its flow")


def vascular_doubts(variation: float, snr: float, where: str) -> Iterator[Doubt]:
    """What a spatial coefficient of variation says, unless noise drowns it."""
    if variation > _MOST_VARIATION and snr >= _LEAST_SNR:
        cause = f"flow in {where} varies by {variation:.2f} of its mean, as when the label is still in the arteries"
        remedy = "use a longer delay, several delays or crushers"
        yield Doubt("vascular", cause, remedy, size="CBF is far too high in arteries, and too low beyond them")


def territory_means(cbf: Array, mask: Array, affine: Array) -> tuple[Array, Array]:
    """The mean CBF and its standard error in six parts: (left, right) by (posterior, middle, anterior)."""
    x, y, _ = transform_points(affine, np.array(np.nonzero(mask)))
    back, front = np.percentile(y, [1, 99])
    part = 3 * (x > x.mean()) + np.digitize((y - back) / (front - back + 1e-9), [_END_SHARE, 1 - _END_SHARE])
    counts = np.bincount(part, minlength=6).astype(float)
    means = divide(np.bincount(part, cbf, 6), counts)
    variances = divide(np.bincount(part, (cbf - means[part]) ** 2, 6), counts**2)
    return np.where(counts > 0, means, np.nan).reshape(2, 3), np.sqrt(variances).reshape(2, 3)


def asymmetry(means: Array) -> float:
    """Left less right over their mean, from `territory_means`; the middle counts twice, as it is twice as long."""
    left, right = means @ [1, 2, 1]
    return float(divide(2 * (left - right), np.array(abs(left + right))))


def asymmetry_doubts(means: Array, errors: Array, shaded: bool) -> Iterator[Doubt]:
    """The part of the brain, if any, that has far less label than the rest; `shaded` if the coil's shading is in."""
    sides, ends = means @ [0.25, 0.5, 0.25], means.mean(axis=0)
    parts = [
        (f"the {side} side", "the other", sides[i], sides[1 - i], _LEAST_SIDE_RATIO)
        for i, side in enumerate(("left", "right"))
    ]
    parts += [
        (f"the {side} {name} territory", "its mirror image", means[i, j], means[1 - i, j], _LEAST_MIRROR_RATIO)
        for i, side in enumerate(("left", "right"))
        for j, name in enumerate(_TERRITORIES)
    ]
    parts += [
        (f"the {_TERRITORIES[j]} brain", "the rest", ends[j], np.delete(ends, j).max(), _LEAST_END_RATIO)
        for j in (0, 2)
    ]
    for part, other, own, reference, least in parts:
        # Neighbouring voxels share their noise, so a difference must be many times its nominal error.
        if own < least * (0.75 if shaded else 1) * reference and reference - own > 8 * errors.max():
            cause = f"{part} has {max(own / reference, 0):.0%} of the flow of {other}, as when an artery is unlabelled"
            remedy = "check the labelling plane, and whether that artery is known to be narrowed"
            yield Doubt(
                "asymmetry",
                cause,
                remedy,
                size=f"unless it is disease, CBF there is {min(1 - own / reference, 1):.0%} too low",
            )
            return


def cut_off_share(mask: Array) -> float:
    """The share of the brain beyond the field of view, if the brain is an ellipsoid that each face cuts."""
    missing = 0.0
    for axis in range(3):
        areas = mask.sum(axis=tuple({0, 1, 2} - {axis}))
        # A mask often loses part of its outermost slice, so the next one speaks for it where it has any.
        faces = np.array([areas[:2].max() * (areas[0] > 0), areas[-2:].max() * (areas[-1] > 0)])
        height = np.sqrt(1 - faces / areas.max())
        missing += float(np.sum((1 - height) ** 2 * (2 + height) / 4))
    return min(missing, 1.0)


def is_slab(mask: Array, zooms: Array) -> bool:
    """Whether the image is a slab by design: thin, and with brain from its first slice to its last."""
    axis = int(np.argmin(mask.shape * zooms))
    areas = mask.sum(axis=tuple({0, 1, 2} - {axis}))
    filled = min(areas[:2].max(), areas[-2:].max()) > _FILLED_SLICE * areas.max()
    return bool(mask.shape[axis] * zooms[axis] <= _THICKEST_SLAB and filled)


def coverage_doubts(cut_off: float) -> Iterator[Doubt]:
    """What the share of the brain beyond the field of view says."""
    if cut_off > _MOST_CUT_OFF:
        cause = f"the field of view cuts off about {cut_off:.0%} of the brain"
        remedy = "compare subjects only in regions that all of them have"
        yield Doubt("coverage", cause, remedy, size="whole-brain and tissue means may be off by over 10%")
