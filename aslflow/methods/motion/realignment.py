"""Realignment of a series that does not take the label, or another delay's contrast, for motion."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array, bounding_box, dilate, transform_points
from aslflow.methods.motion.interpolation import move_volume
from aslflow.methods.motion.rigid_registration import (
    ContrastTarget,
    Target,
    can_register,
    centered_frame,
    rigid_matrix,
    rigid_parameters,
)

# Below this displacement (voxels) an estimate is noise or physiology, and resampling would only do harm.
_STILL = 0.01
# Contrast alone can pass for at least this much motion (voxels): between label and control, and between delays.
_WITHIN_GROUPS = 0.015
_BETWEEN_GROUPS = 0.15
# The radius on which Power (2012) turns rotations into distances, for a human head (mm).
_HUMAN_RADIUS = 50.0
# Volumes are resampled this many voxels beyond the mask, from a box that is larger again by the second number.
_RESAMPLED_MARGIN = 2
_SPLINE_MARGIN = 1


# A regressor over the volumes, and the largest offset (mm) that it can cause without any motion.
Bias = tuple[Array, float]


def head_radius(mask: Array, zooms: Array) -> float:
    """The lever (mm) by which a rotation becomes a distance: 50, or less for a smaller brain."""
    spread = np.sqrt(np.sum(np.var(np.nonzero(mask), axis=1) * zooms**2))
    return float(np.clip(spread, zooms.min(), _HUMAN_RADIUS))


def in_millimeters(parameters: Array, radius: float) -> Array:
    """Rigid parameters with the rotations as arcs at `radius`."""
    return parameters * np.repeat([1.0, radius], 3)


class Contrasts(NamedTuple):
    """What changes a series' look without any motion.

    Volumes of one group share a contrast; a negative group is not used. `changes` (volumes, n) are the
    regressors of what varies within a group: the label, then any task. In a 2D readout, contrast also
    changes from slice to slice along the axis `across`.
    """

    groups: Array
    changes: Array
    across: int | None = None

    @classmethod
    def of(
        cls, acquisition: Acquisition | None, count: int, two_runs: bool = False, task: Array | None = None
    ) -> "Contrasts":
        """Those of an acquisition. Without one, the volumes may alternate between label and control."""
        if acquisition is None:
            return cls(np.zeros(count, dtype=int), np.arange(count)[:, None] % 2.0)
        is_label = acquisition.is_type("label")
        groups = np.where(acquisition.is_type("control", "label"), is_label if two_runs else acquisition.groups, -1)
        changes = np.column_stack([is_label, *([] if task is None else [task])]).astype(float)
        return cls(groups, changes, acquisition.axis_across_slices)


def estimate_motion(
    series: Array, mask: Array, zooms: Array, contrasts: Contrasts, within_groups: bool = True
) -> Array:
    """Where the head of the first volume lies in each volume: voxel-to-voxel matrices, (volumes, 4, 4).

    A volume that is not used takes the transform of the nearest other one. Without `within_groups`, only
    the groups are aligned to each other.
    """
    count, used = len(contrasts.groups), np.flatnonzero(contrasts.groups >= 0)
    still = np.tile(np.eye(4), (count, 1, 1))
    if not len(used) or not can_register(mask.shape):
        return still
    matrices, biases, task_biases = _register_all(series, mask, zooms, contrasts, within_groups)
    lever = in_millimeters(np.ones(6), head_radius(mask, zooms))
    found = rigid_parameters(matrices) * lever
    # A task may account for all that seems to move. In a head that does move, what follows the task is real.
    unexplained = _remove_contrast_bias(found, biases + task_biases)
    if np.abs(unexplained - np.median(unexplained, axis=0)).max() < _STILL * np.median(zooms):
        return still
    moved = np.array([rigid_matrix(parameters) for parameters in _remove_contrast_bias(found, biases) / lever])
    nearest = np.round(np.interp(np.arange(count), used, np.arange(len(used)))).astype(int)
    frame = centered_frame(mask.shape, zooms)
    return np.linalg.inv(frame) @ moved[nearest] @ np.linalg.inv(moved[0]) @ frame


def _register_all(
    series: Array, mask: Array, zooms: Array, contrasts: Contrasts, within_groups: bool
) -> tuple[Array, list[Bias], list[Bias]]:
    """The used volumes' transforms; the biases that the sequence may have put in them; and those of a task."""
    groups, used = contrasts.groups, contrasts.groups >= 0
    matrices, biases, task_biases = np.tile(np.eye(4), (len(groups), 1, 1)), [], []
    for group, (offset, doubt) in _align_groups(series, mask, zooms, contrasts).items():
        members = np.flatnonzero(groups == group)
        biases.append(((groups == group)[used], doubt))
        if within_groups:
            matrices[members], doubts = _align_members(series, members, mask, zooms, contrasts.changes[members])
            changes = (contrasts.changes - contrasts.changes[members[0]]) * (groups == group)[:, None]
            label, *tasks = zip(changes[used].T, doubts)
            biases.append(label)
            task_biases += tasks
        matrices[members] = matrices[members] @ offset
    return matrices[used], biases, task_biases


def _align_groups(series: Array, mask: Array, zooms: Array, contrasts: Contrasts) -> dict[int, tuple[Array, float]]:
    """Register the first volume of each group to the brightest of them; also give how far (mm) that may be off."""
    groups = contrasts.groups
    firsts = {int(g): series[..., np.argmax(groups == g)] for g in np.unique(groups[groups >= 0])}
    anchor = max(firsts, key=lambda group: firsts[group][mask].mean())
    found, used = dict.fromkeys(firsts, (np.eye(4), np.inf)) | {anchor: (np.eye(4), 0.0)}, groups[groups >= 0]
    # Where the series keeps coming back to each group, the head's continuity aligns them better than contrast can.
    if np.count_nonzero(np.diff(used)) + 1 >= 2 * len(firsts) or len(firsts) == 1:
        return found
    target = ContrastTarget(firsts[anchor], mask, zooms, contrasts.across)
    for group in set(firsts) - {anchor}:
        matrix, doubt = target.register(firsts[group])
        found[group] = matrix, max(doubt, _BETWEEN_GROUPS * float(zooms.max()))
    return found


def _align_members(
    series: Array, members: Array, mask: Array, zooms: Array, changes: Array
) -> tuple[Array, list[float]]:
    """Register a group's volumes to its first; also give the shift (mm) that each change could pass for."""
    # An activated region changes by far more than noise, over a wide area: give each part of the image its
    # own gain, find the points that respond even so, and listen to the rest.
    has_task = changes.shape[1] > 1
    target = Target(series[..., members[0]], mask, zooms, local=has_task)
    for _ in range(2 * has_task):
        some = np.linspace(0, len(members) - 1, min(len(members), 24)).astype(int)
        residuals = np.array([target.register(series[..., index]).residual for index in members[some]])
        responses = np.linalg.pinv(changes[some] - changes[some].mean(axis=0), rcond=1e-3)[1:] @ residuals
        target.distrust(np.linalg.norm(responses, axis=0))
    slopes = np.linalg.pinv(changes - changes.mean(axis=0), rcond=1e-3)
    matrices, effects = [np.eye(4)], np.zeros((changes.shape[1], 1))
    for index, weights in zip(members[1:], slopes.T[1:]):
        fit = target.register(series[..., index], matrices[-1])
        matrices.append(fit.matrix if fit.explained > 0.5 else matrices[-1])
        effects = effects + weights[:, None] * fit.residual
    return np.array(matrices), [
        max(target.most_mistaken(effect), _WITHIN_GROUPS * float(zooms.max())) for effect in effects
    ]


def _remove_contrast_bias(motion: Array, biases: list[Bias]) -> Array:
    """Take out offsets that follow the kind of volume, since a head does not jump in step with the sequence.

    The offsets are fitted to the steps between volumes, and shrunk by how much the head really moves in
    a step. One that is far larger than its bias could be is real motion.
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
        normal = (design.T * weights) @ design + np.diag(step_variance / (limits / 8) ** 2)
        offsets = np.linalg.lstsq(normal, (design.T * weights) @ steps, rcond=None)[0]
        if spare < 3:
            break
        sizes = np.mean((steps - design @ offsets) ** 2, axis=1)
        step_variance = np.median(sizes) * len(steps) / spare + 1e-10
        weights = 1 / (1 + sizes / (9 * step_variance))
    return motion - columns @ (offsets * (np.abs(offsets).max(axis=1) < 2 * limits)[:, None])


def apply_motion(series: Array, matrices: Array, mask: Array) -> Array:
    """Resample each volume once, by cubic splines, in and around the mask; farther out it stays as it is."""
    region = np.asfortranarray(dilate(mask, _RESAMPLED_MARGIN))
    corners = np.array(list(product(*((side.start, side.stop) for side in bounding_box(region))))).T
    aligned = np.array(series, dtype=np.float32, order="F")
    boxes = cache(lambda *margins: bounding_box(region, np.array(margins)))
    for index, matrix in enumerate(matrices):
        if not np.allclose(matrix, np.eye(4), atol=1e-7):
            reach = np.ceil(np.abs(transform_points(matrix, corners) - corners).max(axis=1))
            box = boxes(*(reach + _SPLINE_MARGIN))
            from_box = np.eye(4)
            from_box[:3, 3] = [side.start for side in box]
            moved = move_volume(series[..., index][box], np.linalg.inv(from_box) @ matrix @ from_box)
            np.copyto(aligned[..., index][box], moved, where=region[box])
    return aligned


def world_parameters(matrices: Array, shape: tuple[int, ...], affine: Array) -> Array:
    """Translations (mm) and rotations (rad) along the scanner's axes, about the image's centre."""
    centered = affine.copy()
    centered[:3, 3] = -affine[:3, :3] @ (np.array(shape[:3]) - 1) / 2
    return rigid_parameters(centered @ matrices @ np.linalg.inv(centered))


def framewise_displacement(parameters: Array, radius: float) -> Array:
    """The summed absolute change of the six parameters from the volume before (mm; Power 2012)."""
    return np.abs(np.diff(in_millimeters(parameters, radius), axis=0, prepend=parameters[:1] * 0)).sum(axis=1)
