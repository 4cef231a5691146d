"""The image that shows a series' anatomy best, and the alignment of other images to it."""

from typing import NamedTuple

import numpy as np

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array, divide, voxel_sizes
from aslflow.methods.masking.brain_mask import brain_mask, difference_mask, suppressed_mask
from aslflow.methods.motion.interpolation import covered, move_volume
from aslflow.methods.motion.rigid_registration import ContrastTarget, can_register, centered_frame
from aslflow.methods.sampling import average_onto, resample

# Up to this turn (rad), a volume on the same grid is moved one axis at a time.
_SMALL_TURN = 0.2
# Voxels that are this many times smaller are averaged, and not interpolated.
_MUCH_SMALLER = 1.5


def fill_gaps(series: Array, acquisition: Acquisition) -> tuple[Array, Array]:
    """Put in place of each NaN its voxel's mean over the volumes of the same contrast, or else over all.

    A 0, or another contrast's value, would pass for a huge difference, which realignment spreads to the neighbours.

    Parameters
    ----------
    series : array
        The volumes.
    acquisition : Acquisition
        What they are.

    Returns
    -------
    filled : array
        The series. A volume without any value is 0.
    gaps : array of bool
        The voxels that lacked a value in a used volume.
    """
    if np.isfinite(series.sum(dtype=np.float32)):
        return series, np.zeros(series.shape[:3], dtype=bool)
    known, groups = np.isfinite(series), acquisition.groups
    overall = _known_mean(series, known, 0.0)
    # Label and control of one timing are alike; M0 and the other types each have their own contrast.
    contrasts = np.where(groups >= 0, groups.astype(str), acquisition.volume_types)
    filled = np.empty_like(series, order="F")
    for members in (contrasts == contrast for contrast in np.unique(contrasts)):
        volumes, present = series[..., members], known[..., members]
        mean = _known_mean(volumes, present, overall)
        filled[..., members] = np.where(present, volumes, mean[..., None] * present.any(axis=(0, 1, 2)))
    return filled, np.asarray(~known[..., ~acquisition.is_type("n/a")].all(axis=3))


def _known_mean(series: Array, known: Array, otherwise: Array | float) -> Array:
    counts = known.sum(axis=3, dtype=np.float32)
    return np.where(counts > 0, divide(np.sum(series, axis=3, where=known), counts), otherwise)


def series_reference(series: Array, acquisition: Acquisition | None, with_m0: bool = True) -> tuple[Array, bool]:
    """Average the volumes that show a series' anatomy best.

    Parameters
    ----------
    series : array
        The volumes.
    acquisition : Acquisition or None
        Without one, all the volumes are averaged.
    with_m0 : bool
        Whether M0 volumes may serve. Else the brightest timing's controls do, or the differences.

    Returns
    -------
    image : array
    static : bool
        Whether it shows static tissue, and not perfusion.
    """
    if acquisition is None:
        return np.abs(series).mean(axis=3), True
    if with_m0 and "m0scan" in acquisition.volume_types:
        return series[..., acquisition.is_type("m0scan")].mean(axis=3), True
    if not acquisition.has_pairs:
        kind = "deltam" if "deltam" in acquisition.volume_types else "cbf"
        return series[..., acquisition.is_type(kind)].mean(axis=3), False
    groups = [acquisition.is_type("control") & (acquisition.groups == g) for g in range(len(acquisition.timings))]
    brightness = np.abs(series[::2, ::2]).sum(axis=(0, 1, 2))
    return np.abs(series[..., max(groups, key=lambda members: brightness[members].mean())].mean(axis=3)), True


def rough_perfusion(series: Array, acquisition: Acquisition) -> Array:
    """Control minus label over all timings, on no set scale, good enough to show the cortex."""
    if acquisition.encoding is None:
        return _weighted_sum(
            series, (1.0 * acquisition.is_type("control") - acquisition.is_type("label")) / series.shape[3]
        )
    # One place of a cycle is all control or all label, and each of the others is half of both.
    places = np.equal.outer(np.arange(acquisition.encoding.size), acquisition.encoding.positions)
    weights = places / places.sum(axis=1, keepdims=True)
    weights -= weights.mean(axis=0)
    levels = weights @ series[::2, ::2].sum(axis=(0, 1, 2), dtype=float)
    place = np.abs(levels).argmax()
    return _weighted_sum(series, weights[place] * np.sign(levels[place]))


def _weighted_sum(series: Array, weights: Array) -> Array:
    return np.tensordot(weights.astype(np.float32), series.T, axes=1).T


def reference_mask(reference: Array, static: bool, zooms: Array) -> Array:
    """The brain in an image from `series_reference`."""
    return brain_mask(reference, zooms) if static else difference_mask(reference, zooms)


class ReferenceBrain(NamedTuple):
    """A mask and the image that shows it; with a rough difference image, unless the reference is one itself."""

    mask: Array
    reference: Array
    perfusion: Array | None


def find_reference_brain(series: Array, acquisition: Acquisition, m0: Array | None, zooms: Array) -> ReferenceBrain:
    """Find the brain of a realigned series, in the best image that there is.

    Parameters
    ----------
    series : array
        The volumes.
    acquisition : Acquisition
        What they are.
    m0 : array or None
        The mean M0 on their grid.
    zooms : array
        The voxel's edges (mm).

    Returns
    -------
    ReferenceBrain
    """
    own, static = series_reference(series, acquisition, with_m0=m0 is None)
    if m0 is None and not static:
        return ReferenceBrain(difference_mask(own, zooms), own, None)
    reference = own if m0 is None else m0
    if acquisition.has_pairs:
        perfusion = rough_perfusion(series, acquisition)
    else:
        perfusion = series_reference(series, acquisition, with_m0=False)[0] if static else own
    suppressed = acquisition.suppressed and m0 is None and "m0scan" not in acquisition.volume_types
    mask = suppressed_mask(own, perfusion, zooms) if suppressed else brain_mask(reference, zooms)
    # Where a converter or the scanner blanked the series, there is no measurement.
    return ReferenceBrain(mask & (own != 0) if acquisition.has_pairs else mask, reference, perfusion)


def align_to_reference(
    volume: Array,
    affine: Array,
    reference: Array,
    reference_affine: Array,
    mask: Array,
    across: int | None = None,
) -> Array:
    """Align a volume of any contrast and grid to a reference: by their headers, and by any real motion.

    Parameters
    ----------
    volume, affine : array
        The moving image, and the matrix from its voxels to mm.
    reference, reference_affine, mask : array
        The same of the reference, and its brain.
    across : int, optional
        An axis along which the reference's contrast changes from slice to slice.

    Returns
    -------
    array of shape (4, 4)
        From the reference's voxels to the volume's.
    """
    by_header = np.linalg.inv(affine) @ reference_affine
    if not can_register(reference.shape):
        return by_header
    moving = (
        volume if _is_identity(by_header, volume, reference.shape) else resample(volume, by_header, reference.shape)
    )
    zooms = voxel_sizes(reference_affine)
    motion = ContrastTarget(reference, mask, zooms, across).find_real_motion(moving)
    frame = centered_frame(reference.shape, zooms)
    return by_header if motion is None else by_header @ np.linalg.inv(frame) @ motion @ frame


def onto_grid(series: Array, to_source: Array, shape: tuple[int, ...], order: int = 3) -> Array:
    """Resample each volume once: by splines, or by averaging where its voxels are smaller."""
    if _is_identity(to_source, series, shape):
        return series
    if order == 3 and series.shape[:3] == shape[:3] and np.abs(to_source[:3, :3] - np.eye(3)).max() < _SMALL_TURN:
        moved = np.stack([move_volume(series[..., index], to_source).T for index in range(series.shape[3])]).T
        return moved * covered(shape, to_source, series.shape)[..., None]
    order = order if voxel_sizes(to_source).max() < _MUCH_SMALLER else 1
    return np.stack(
        [average_onto([volume], to_source, shape, order)[..., 0] for volume in np.moveaxis(series, 3, 0)], axis=3
    )


def covered_share(mask: Array, to_source: Array, source_shape: tuple[int, ...]) -> float:
    """How much of a mask lies within another image's field of view."""
    return float(covered(mask.shape, to_source, source_shape)[mask].mean())


def _is_identity(matrix: Array, source: Array, shape: tuple[int, ...]) -> bool:
    return source.shape[:3] == shape[:3] and np.allclose(matrix, np.eye(4), atol=1e-3)
