"""Realignment of a series that does not take the label, or another delay's contrast, for motion."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from aslflow.methods.grid import Array, bounding_box, transform_points, translation
from aslflow.methods.morphology import dilate
from aslflow.methods.motion.contrasts import Contrasts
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
# Such a limit is a worst case: the prior of the bias has a standard deviation this many times smaller, and an
# offset beyond twice the limit is real motion. A limit that is unknown is taken as this large (mm).
_LIMIT_IN_DEVIATIONS = 8.0
_NO_LIMIT = 1e3
# A step of the head by this many standard deviations has half the weight, when the biases are fitted.
_JERK = 3.0
# A smaller step (mm) is never one: it is within the registration's error.
_LEAST_JERK = 0.02
_REWEIGHTINGS = 4
# Offsets are unlikely if their prior's χ² exceeds that of others by this much: two standard deviations.
_UNLIKELY = 4.0
# With fewer steps than this beyond those that the biases use up, nothing shows how much the head moves in one.
_LEAST_SPARE_STEPS = 3
# A volume that the reference explains less of is spoiled, and keeps the position of the one before.
_LEAST_EXPLAINED = 0.5
# The points that respond to a task are found from this many volumes.
_TASK_SAMPLE = 24
# The radius on which Power (2012) turns rotations into distances, for a human head (mm).
_HUMAN_RADIUS = 50.0
# Volumes are resampled this many voxels beyond the mask, from a box that is larger again by the second number.
_RESAMPLED_MARGIN = 2
_SPLINE_MARGIN = 1


class _Bias(NamedTuple):
    """A regressor over the volumes, and the largest offset (mm) that it can cause without any motion."""

    regressor: Array
    limit: float


def head_radius(mask: Array, zooms: Array) -> float:
    """The lever (mm) by which a rotation becomes a distance: 50, or less for a smaller brain."""
    spread = np.sqrt(np.sum(np.var(np.nonzero(mask), axis=1) * zooms**2))
    return float(np.clip(spread, zooms.min(), _HUMAN_RADIUS))


def in_millimeters(parameters: Array, radius: float) -> Array:
    """Rigid parameters with the rotations as arcs at `radius`."""
    return parameters * np.repeat([1.0, radius], 3)


def estimate_motion(
    series: Array, mask: Array, zooms: Array, contrasts: Contrasts, within_groups: bool = True
) -> Array:
    """Find where the head of the first label or control volume lies in each volume.

    Parameters
    ----------
    series, mask : array
        The volumes, and their brain.
    zooms : array
        The voxel's edges (mm).
    contrasts : Contrasts
        What must not pass for motion.
    within_groups : bool
        If False, only the groups are aligned to each other.

    Returns
    -------
    array of shape (volumes, 4, 4)
        From the first volume's voxels to each volume's. All are the identity if the head is still.
    """
    still = np.tile(np.eye(4), (len(contrasts.groups), 1, 1))
    if not len(contrasts.order) or not can_register(mask.shape):
        return still
    matrices, biases, task_biases = _register_all(series, mask, zooms, contrasts, within_groups)
    lever = in_millimeters(np.ones(6), head_radius(mask, zooms))
    found = rigid_parameters(matrices) * lever
    # A task may account for all that seems to move. In a head that does move, what follows the task is real.
    unexplained = _remove_contrast_bias(found, biases + task_biases)
    if np.abs(unexplained - np.median(unexplained, axis=0)).max() < _STILL * np.median(zooms):
        return still
    moved = np.array([rigid_matrix(parameters) for parameters in _remove_contrast_bias(found, biases) / lever])
    frame = centered_frame(mask.shape, zooms)
    return np.linalg.inv(frame) @ moved[contrasts.leaders] @ np.linalg.inv(moved[0]) @ frame


def _register_all(
    series: Array, mask: Array, zooms: Array, contrasts: Contrasts, within_groups: bool
) -> tuple[Array, list[_Bias], list[_Bias]]:
    """The transforms of `contrasts.order`; the biases that the sequence may have put in them; and those of a task."""
    order = contrasts.order
    groups = contrasts.groups[order]
    changes = np.hstack([contrasts.labels, contrasts.tasks])[order]
    label_count = contrasts.labels.shape[1]
    matrices = np.tile(np.eye(4), (len(order), 1, 1))
    biases: list[_Bias] = []
    task_biases: list[_Bias] = []
    for group, (offset, limit) in _align_groups(series, mask, zooms, contrasts).items():
        members = groups == group
        biases.append(_Bias(members, limit))
        if within_groups:
            volumes = [series[..., index] for index in order[members]]
            matrices[members], limits = _align_members(volumes, mask, zooms, changes[members], label_count)
            own = list(map(_Bias, (changes - changes[members][0]).T * members, limits))
            biases += own[:label_count]
            task_biases += own[label_count:]
        matrices[members] = matrices[members] @ offset
    return matrices, biases, task_biases


def _align_groups(series: Array, mask: Array, zooms: Array, contrasts: Contrasts) -> dict[int, tuple[Array, float]]:
    """Register the first volume of each group to the brightest of them; also give how far (mm) that may be off."""
    groups = contrasts.groups[contrasts.order]
    firsts = {int(group): series[..., contrasts.order[np.argmax(groups == group)]] for group in np.unique(groups)}
    anchor = max(firsts, key=lambda group: firsts[group][mask].mean())
    found = dict.fromkeys(firsts, (np.eye(4), np.inf)) | {anchor: (np.eye(4), 0.0)}
    # Where the series keeps coming back to each group, the head's continuity aligns them better than contrast can.
    if np.count_nonzero(np.diff(groups)) + 1 >= 2 * len(firsts) or len(firsts) == 1:
        return found
    target = ContrastTarget(firsts[anchor], mask, zooms, contrasts.across)
    for group in set(firsts) - {anchor}:
        matrix, doubt, worst_doubt = target.register(firsts[group])
        # Twice the limit counts as real motion. Near the null of a suppressed series, contrast alone gets that far
        # through the slab, unless the limit allows for the worst direction.
        found[group] = matrix, max(doubt, worst_doubt / 2, _BETWEEN_GROUPS * float(zooms.max()))
    return found


def _align_members(
    volumes: list[Array], mask: Array, zooms: Array, changes: Array, label_count: int
) -> tuple[Array, list[float]]:
    """Register a group's volumes to its first; also give the shift (mm) that each change could pass for.

    The first `label_count` columns of `changes` are the label's, and any others a task's.
    """
    # An activated region changes by far more than noise, over a wide area: give each part of the image its
    # own gain, find the points that respond even so, and rely on the rest.
    has_task = changes.shape[1] > label_count
    target = Target(volumes[0], mask, zooms, local=has_task)
    for _ in range(2 * has_task):
        some = np.linspace(0, len(volumes) - 1, min(len(volumes), _TASK_SAMPLE)).astype(int)
        residuals = np.array([target.register(volumes[index]).residual for index in some])
        target.distrust(np.linalg.norm(_contrast_weights(changes[some])[label_count:] @ residuals, axis=0))
    matrices = [np.eye(4)]
    effects = np.zeros((changes.shape[1], 1))
    for volume, weights in zip(volumes[1:], _contrast_weights(changes).T[1:]):
        fit = target.register(volume, matrices[-1])
        matrices.append(fit.matrix if fit.explained > _LEAST_EXPLAINED else matrices[-1])
        effects = effects + weights[:, None] * fit.residual
    least = _WITHIN_GROUPS * float(zooms.max())
    return np.array(matrices), [max(target.most_mistaken(effect), least) for effect in effects]


def _contrast_weights(regressors: Array) -> Array:
    """The weights of the volumes that give each regressor's effect, by least squares: (regressors, volumes)."""
    return np.linalg.pinv(regressors - regressors.mean(axis=0), rcond=1e-3)


def _remove_contrast_bias(motion: Array, biases: list[_Bias]) -> Array:
    """Take out offsets that follow the kind of volume, since a head does not jump in step with the sequence.

    The offsets are fitted to the steps between volumes by robust ridge regression, and so shrunk by how much the
    head really moves in a step. One that is far larger than its bias could be is real motion.
    """
    biases = [bias for bias in biases if bias.limit > 0 and bias.regressor.any()]
    if not biases:
        return motion
    columns = np.array([bias.regressor for bias in biases], dtype=float).T
    limits = np.minimum([bias.limit for bias in biases], _NO_LIMIT)
    design = np.diff(columns, axis=0)
    steps = np.diff(motion, axis=0)
    precisions = (_LIMIT_IN_DEVIATIONS / limits) ** 2
    offsets, misfits = _fit_steps(design, steps, precisions)
    if len(steps) - np.linalg.matrix_rank(design) >= _LEAST_SPARE_STEPS:
        # A steady drift gets a term of its own. Else, offsets that grow through a cycle would take it for theirs.
        drifting, left = _fit_steps(np.column_stack([design, np.ones(len(steps))]), steps, np.r_[precisions, 0])
        # But a drift and such offsets also mimic a jerk between two cycles. So the drift must explain two jerks
        # away, or else need no offsets that are unlikely.
        jerk = max(_JERK**2 * np.median(misfits), _LEAST_JERK**2)
        explains_jerks = np.count_nonzero(misfits > jerk) - np.count_nonzero(left > jerk) >= 2
        if explains_jerks or precisions @ (drifting[:-1] ** 2 - offsets**2).sum(axis=1) < _UNLIKELY:
            offsets = drifting[:-1]
    return motion - columns @ (offsets * (np.abs(offsets).max(axis=1) < 2 * limits)[:, None])


def _fit_steps(design: Array, steps: Array, precisions: Array) -> tuple[Array, Array]:
    """Ridge regression by iteratively reweighted least squares, in which a jerk of the head has little say.

    Returns the coefficients, and each step's mean squared residual (mm²).
    """
    weights = np.ones(len(steps))
    step_variance = 1e-10
    spare = len(steps) - np.linalg.matrix_rank(design[:, precisions > 0])
    for _ in range(_REWEIGHTINGS):
        normal = (design.T * weights) @ design + np.diag(step_variance * precisions)
        solution = np.linalg.lstsq(normal, (design.T * weights) @ steps, rcond=None)[0]
        sizes = np.mean((steps - design @ solution) ** 2, axis=1)
        if spare < _LEAST_SPARE_STEPS:
            break
        step_variance = np.median(sizes) * len(steps) / (spare - np.sum(precisions == 0)) + 1e-10
        weights = 1 / (1 + sizes / (_JERK**2 * step_variance))
    return solution, sizes


def apply_motion(series: Array, matrices: Array, mask: Array) -> Array:
    """Resample each volume once, by cubic splines.

    Parameters
    ----------
    series : array
        The volumes.
    matrices : array of shape (volumes, 4, 4)
        From `estimate_motion`.
    mask : array of bool
        The brain. More than two voxels outside it, the volumes stay as they are.

    Returns
    -------
    array
        The aligned series.
    """
    region = np.asfortranarray(dilate(mask, _RESAMPLED_MARGIN))
    corners = np.array(list(product(*((side.start, side.stop) for side in bounding_box(region))))).T
    aligned = np.array(series, dtype=np.float32, order="F")
    box_with = cache(lambda *margins: bounding_box(region, np.array(margins)))
    for index, matrix in enumerate(matrices):
        if not np.allclose(matrix, np.eye(4), atol=1e-7):
            reach = np.ceil(np.abs(transform_points(matrix, corners) - corners).max(axis=1))
            box = box_with(*(reach + _SPLINE_MARGIN))
            from_box = translation(np.array([side.start for side in box]))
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
