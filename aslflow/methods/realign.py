"""Realignment of a series that does not take the label, or another delay's contrast, for motion."""

import numpy as np

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array, dilate, sample, transform_points
from aslflow.methods.rigid import ContrastTarget, Target, centered_frame, rigid_matrix, rigid_parameters

# Below this displacement (voxels) an estimate is noise or physiology, and resampling would only do harm.
_STILL = 0.01
# The radius on which Power (2012) turns rotations into distances, for a human head (mm).
_HUMAN_RADIUS = 50.0


def head_radius(mask: Array, zooms: Array) -> float:
    """The lever (mm) by which a rotation becomes a distance: 50, or less for a smaller brain."""
    spread = np.sqrt(np.sum(np.var(np.nonzero(mask), axis=1) * zooms**2))
    return float(np.clip(spread, zooms.min(), _HUMAN_RADIUS))


def in_millimeters(parameters: Array, radius: float) -> Array:
    """Rigid parameters with the rotations as arcs at `radius`."""
    return parameters * np.repeat([1.0, radius], 3)


def contrast_groups(
    acquisition: Acquisition | None, count: int, two_runs: bool = False
) -> tuple[Array, Array]:
    """The `groups` and `is_label` of `estimate_motion`. Without a description, volumes may alternate."""
    if acquisition is None:
        return np.zeros(count, dtype=int), np.arange(count) % 2 == 1
    is_label = acquisition.is_type("label")
    groups = is_label.astype(int) if two_runs else acquisition.groups
    return np.where(acquisition.is_type("control", "label"), groups, -1), is_label


def estimate_motion(
    series: Array, mask: Array, zooms: Array, groups: Array, is_label: Array, within_groups: bool = True
) -> Array:
    """Where the head of the first volume lies in each volume: voxel-to-voxel matrices, (volumes, 4, 4).

    Volumes of one group share a contrast; those of a negative group take the transform of the nearest
    other volume. Without `within_groups`, only the groups are aligned to each other.
    """
    used = np.flatnonzero(groups >= 0)
    matrices = np.tile(np.eye(4), (len(groups), 1, 1))
    if not len(used):
        return matrices
    biases: list[tuple[Array, float]] = []
    for group, (offset, doubt) in _align_groups(series, mask, zooms, groups).items():
        members = np.flatnonzero(groups == group)
        if within_groups:
            matrices[members], label_doubt = _align_members(series, members, mask, zooms, is_label[members])
            biases.append(((groups == group) & (is_label != is_label[members[0]]), label_doubt))
        matrices[members] = matrices[members] @ offset
        biases.append((groups == group, doubt))
    lever = in_millimeters(np.ones(6), head_radius(mask, zooms))
    motion = _remove_contrast_bias(
        rigid_parameters(matrices[used]) * lever, [(v[used], d) for v, d in biases]
    )
    if np.abs(motion - motion[0]).max() < _STILL * np.median(zooms):
        return np.tile(np.eye(4), (len(groups), 1, 1))
    moved = np.array([rigid_matrix(parameters) for parameters in motion / lever])
    nearest = np.round(np.interp(np.arange(len(groups)), used, np.arange(len(used)))).astype(int)
    frame = centered_frame(mask.shape, zooms)
    return np.linalg.inv(frame) @ moved[nearest] @ np.linalg.inv(moved[0]) @ frame


def _align_groups(series: Array, mask: Array, zooms: Array, groups: Array) -> dict[int, tuple[Array, float]]:
    """Register the first volume of each group to the brightest of them."""
    firsts = {int(g): series[..., np.argmax(groups == g)] for g in np.unique(groups[groups >= 0])}
    anchor = max(firsts, key=lambda group: firsts[group][mask].mean())
    if len(firsts) == 1:
        return {anchor: (np.eye(4), 0.0)}
    target = ContrastTarget(firsts[anchor], mask, zooms)
    return {g: (np.eye(4), 0.0) if g == anchor else target.register(first) for g, first in firsts.items()}


def _align_members(
    series: Array, members: Array, mask: Array, zooms: Array, is_label: Array
) -> tuple[Array, float]:
    """Register a group's volumes to its first; also give the shift (mm) that the label could pass for."""
    target = Target(series[..., members[0]], mask, zooms)
    matrices, contrast, doubt = [np.eye(4)], np.zeros(1), 0.0
    counts = np.bincount(is_label, minlength=2)
    for index, label in zip(members[1:], is_label[1:]):
        fit = target.register(series[..., index], matrices[-1])
        matrices.append(fit.matrix if fit.explained > 0.5 else matrices[-1])
        contrast = contrast + fit.residual * (1 / counts[1] if label else -1 / counts[0])
    if counts.all():
        doubt = target.as_shift(contrast)
    return np.array(matrices), doubt


def _remove_contrast_bias(motion: Array, biases: list[tuple[Array, float]]) -> Array:
    """Take out offsets that follow the kind of volume, since a head does not jump in step with the sequence.

    Each bias is a set of volumes and the largest offset (mm) that their contrast can cause. The offsets
    are fitted to the steps between volumes, and shrunk by how much the head really moves in a step.
    """
    biases = [(volumes, min(doubt, 1e3)) for volumes, doubt in biases if doubt > 0 and volumes.any()]
    if not biases:
        return motion
    columns = np.array([volumes for volumes, _ in biases], dtype=float).T
    limits = np.array([doubt for _, doubt in biases])
    design, steps = np.diff(columns, axis=0), np.diff(motion, axis=0)
    weights, step_variance = np.ones(len(steps)), 1e-10
    spare = len(steps) - np.linalg.matrix_rank(design)
    for _ in range(4):
        normal = (design.T * weights) @ design + np.diag(step_variance / (limits / 3) ** 2)
        offsets = np.linalg.lstsq(normal, (design.T * weights) @ steps, rcond=None)[0]
        if spare < 3:
            break
        sizes = np.mean((steps - design @ offsets) ** 2, axis=1)
        step_variance = np.median(sizes) * len(steps) / spare + 1e-10
        weights = 1 / (1 + sizes / (9 * step_variance))
    return motion - columns @ np.clip(offsets, -limits[:, None], limits[:, None])


def apply_motion(series: Array, matrices: Array, mask: Array) -> Array:
    """Resample each volume once, by cubic splines, in and around the mask; farther out it stays as it is."""
    region = dilate(mask, 2)
    voxels = np.array(np.nonzero(region), dtype=float)
    aligned = np.array(series, dtype=np.float32, order="F")
    for index, matrix in enumerate(matrices):
        if not np.allclose(matrix, np.eye(4), atol=1e-7):
            aligned[..., index][region] = sample(
                series[..., index], transform_points(matrix, voxels), order=3
            )
    return aligned


def world_parameters(matrices: Array, shape: tuple[int, ...], affine: Array) -> Array:
    """Translations (mm) and rotations (rad) along the scanner's axes, about the image's centre."""
    centered = affine.copy()
    centered[:3, 3] = -affine[:3, :3] @ (np.array(shape[:3]) - 1) / 2
    return rigid_parameters(centered @ matrices @ np.linalg.inv(centered))


def framewise_displacement(parameters: Array, radius: float) -> Array:
    """The summed absolute change of the six parameters from the volume before (mm; Power 2012)."""
    return np.abs(np.diff(in_millimeters(parameters, radius), axis=0, prepend=parameters[:1] * 0)).sum(axis=1)
