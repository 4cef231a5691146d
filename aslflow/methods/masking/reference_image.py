"""The image that shows a series' anatomy best, and the alignment of other images to it."""

from typing import NamedTuple

import numpy as np

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array, average_onto, divide, grid_points, inside, resample, voxel_sizes
from aslflow.methods.masking.brain_mask import brain_mask, difference_mask, suppressed_mask
from aslflow.methods.motion.rigid_registration import ContrastTarget, can_register, centered_frame


def fill_gaps(series: Array, used: Array) -> tuple[Array, Array]:
    """The series with each voxel's mean in place of its NaN; and the voxels that had any in a used volume.

    A 0 in their place would pass for a huge difference, and spread to its neighbours in realignment.
    """
    if np.isfinite(series.sum(dtype=np.float32)):
        return series, np.zeros(series.shape[:3], dtype=bool)
    known = np.isfinite(series)
    mean = divide(np.sum(series, axis=3, where=known), known.sum(axis=3, dtype=np.float32))
    filled = np.where(known, series, mean[..., None] * known.any(axis=(0, 1, 2)))
    return np.asfortranarray(filled), np.asarray(~known[..., used].all(axis=3))


def series_reference(series: Array, acquisition: Acquisition | None, with_m0: bool = True) -> tuple[Array, bool]:
    """A mean image, and whether it shows static tissue and not perfusion."""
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
    """The mean of control minus label over all timings, good enough to show the cortex."""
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
    """The brain of a realigned series, from the best image that there is."""
    own, static = series_reference(series, acquisition, with_m0=m0 is None)
    if m0 is None and not static:
        return ReferenceBrain(difference_mask(own, zooms), own, None)
    reference, perfusion = (
        own if m0 is None else m0,
        rough_perfusion(series, acquisition) if acquisition.has_pairs else own,
    )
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
    """The matrix from the reference's voxels to the volume's: by their headers, and by any real motion."""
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
    order = order if voxel_sizes(to_source).max() < 1.5 else 1
    volumes = [average_onto(series[..., index], to_source, shape, order) for index in range(series.shape[3])]
    return np.stack(volumes, axis=3)


def covered_share(mask: Array, to_source: Array, source_shape: tuple[int, ...]) -> float:
    """How much of a mask lies within another image's field of view."""
    return float(inside(source_shape, grid_points(mask.shape, to_source)[:, mask.ravel()], margin=1.0).mean())


def _is_identity(matrix: Array, source: Array, shape: tuple[int, ...]) -> bool:
    return source.shape[:3] == shape[:3] and np.allclose(matrix, np.eye(4), atol=1e-3)
