"""Real heads with reference classes, the ways in which other scans differ from them, and the scores."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from aslflow.bids.images import Image, load_volume

HEADS = ("IXI202", "IXI195", "IXI213", "IXI167", "IXI482", "IXI448")
# The reference's labels. The brain stem and pallidum are neither tissue, and are left out of every score.
CORTEX, WHITE, DEEP, UNSCORED = 1, 2, 3, 4


def load_head(folder, name):
    """A T1w and its reference labels."""
    return load_volume(folder / f"{name}_T1w.nii.gz"), load_volume(folder / f"{name}_dseg.nii.gz").data.round()


def scores(mask, fractions, labels, zooms):
    """How a brain mask and its fractions of grey, white and CSF agree with the reference."""
    scored, classes = labels != UNSCORED, np.where(mask, fractions.argmax(axis=3), -1)
    gray = np.isin(labels, (CORTEX, DEEP))

    def dice(found, reference):
        return 2 * np.sum(found & reference) / (np.sum(found & scored) + reference.sum())

    return {
        "gray": dice(classes == 0, gray),
        "white": dice(classes == 1, labels == WHITE),
        "cut off": np.mean(~mask[gray]),
        "deep": np.mean(classes[labels == DEEP] == 0),
        "ratio": fractions[..., 0][scored].sum() / gray.sum(),
        "gray mL": fractions[..., 0].sum() * zooms.prod() / 1000,
        "white mL": fractions[..., 1].sum() * zooms.prod() / 1000,
        "brain mL": mask.sum() * zooms.prod() / 1000,
    }


def _positions(t1w, labels):
    """Each voxel's distance (mm) to the right of, in front of and above the brain's centre."""
    voxels = np.indices(labels.shape) - np.mean(np.nonzero(labels), axis=1)[:, None, None, None]
    return np.tensordot(t1w.affine[:3, :3], voxels, axes=1)


def _beyond_brain(t1w, labels):
    brain = ndimage.binary_fill_holes(ndimage.binary_closing(labels > 0, iterations=3)) | (labels > 0)
    return ndimage.distance_transform_edt(~brain, t1w.zooms)


def plain(t1w, labels):
    return t1w, labels


def biased(t1w, labels):
    """A smooth field, and no polynomial, that spans a factor of 4 within the brain."""
    x, y, z = _positions(t1w, labels)
    field = np.exp(-((x - 50) ** 2 + (y + 70) ** 2 + (z - 30) ** 2) / (2 * 75**2)) + 0.15 * np.sin(y / 45 + z / 60)
    field = (field - field[labels > 0].min()) / np.ptp(field[labels > 0])
    return Image(np.float32(t1w.data * 4**field), t1w.affine), labels


def bright_scalp(t1w, labels):
    """A head array without correction: the signal doubles from the centre to the cortex, and again to the scalp."""
    radius = np.linalg.norm(_positions(t1w, labels) / np.array([70, 85, 65])[:, None, None, None], axis=0)
    gain = (1 + np.minimum(radius, 1.4) ** 2) * np.interp(_beyond_brain(t1w, labels), [5, 9], [1, 2])
    return Image(np.float32(t1w.data * gain), t1w.affine), labels


def long_neck(t1w, labels):
    """The lowest slices go on for 120 mm, and widen to shoulders. These heads have their second axis upwards."""
    lowest = next(index for index in range(labels.shape[1]) if np.mean(t1w.data[:, index] > t1w.data.mean()) > 0.15)
    neck = np.pad(t1w.data[:, lowest:], ((0, 0), (60, 0), (0, 0)), mode="edge")
    neck[25:100, :25] = np.percentile(t1w.data[labels == WHITE], 50)
    affine = t1w.affine.copy()
    affine[:3, 3] += (lowest - 60) * affine[:3, 1]
    return Image(neck, affine), np.pad(labels[:, lowest:], ((0, 0), (60, 0), (0, 0)))


def defaced(t1w, labels):
    _, y, z = _positions(t1w, labels)
    return Image(t1w.data * ~((y - z > 65) & (y > 10) & (_beyond_brain(t1w, labels) > 4)), t1w.affine), labels


def stripped(t1w, labels):
    return Image(t1w.data * (_beyond_brain(t1w, labels) <= 2), t1w.affine), labels


def large_ventricles(t1w, labels):
    """The ventricles grow by 8 mm in every direction, at the cost of what lies around them."""
    x, y, z = _positions(t1w, labels)
    far_from_cortex = ~ndimage.binary_dilation(labels == CORTEX, iterations=2)
    enclosed = far_from_cortex & (labels == 0) & (abs(x) < 30) & (abs(y) < 50) & (z > 0) & (z < 35)
    parts = ndimage.label(enclosed & (t1w.data < 0.5 * np.median(t1w.data[labels == WHITE])))[0]
    sizes = np.bincount(parts[parts > 0])
    # A young head's ventricles are slits of a few dozen voxels.
    ventricles = (sizes > min(100, sizes.max() / 2))[parts]
    grown = (ndimage.distance_transform_edt(~ventricles, t1w.zooms) <= 8) & (labels != CORTEX)
    share = ndimage.gaussian_filter(np.float32(grown), 0.5)
    fluid = np.percentile(t1w.data[ventricles], 30)
    return Image(np.float32(t1w.data * (1 - share) + fluid * share), t1w.affine), labels * ~grown


def mp2rage(t1w, labels):
    """Like MP2RAGE's UNI: 0 to 4095, with air and bone as noise over that whole range."""
    relative = t1w.data / np.median(t1w.data[labels == WHITE])
    no_signal = (relative < 0.2) & (_beyond_brain(t1w, labels) > 2)
    noise = 2048 + 2047 * np.sin(np.random.default_rng(0).uniform(0, 2 * np.pi, labels.shape))
    return Image(np.float32(np.where(no_signal, noise, np.minimum(3000 * relative, 4095))), t1w.affine), labels


def tilted(t1w, labels):
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("xyz", (-25, 10, 15), degrees=True).as_matrix()
    turn[:3, 3] = (60, -90, 120)
    return Image(t1w.data, turn @ t1w.affine), labels


def _regridded(t1w, labels, zooms, order=3):
    steps = np.array(zooms) / t1w.zooms
    shape = tuple((labels.shape / steps).astype(int))
    # A larger voxel also averages over more.
    blurred = ndimage.gaussian_filter(t1w.data, 0.35 * np.sqrt(np.maximum(steps**2 - 1, 0)))
    data = np.maximum(ndimage.affine_transform(blurred, np.diag(steps), output_shape=shape, order=order), 0)
    return Image(data, t1w.affine @ np.diag([*steps, 1])), ndimage.affine_transform(
        labels, np.diag(steps), 0, shape, order=0
    )


def fine(t1w, labels):
    return _regridded(t1w, labels, (1.2, 1.2, 1.2))


def interpolated(t1w, labels):
    """Linear interpolation blurs too."""
    return _regridded(t1w, labels, (1.5, 1.5, 1.5), order=1)


def coarse(t1w, labels):
    return _regridded(t1w, labels, (3, 3, 3))


def thick_slices(t1w, labels):
    return _regridded(t1w, labels, (2, 4, 2))


# After these the head should have the volumes that it had; after the others it need only be found.
SAME_VOLUMES = (biased, fine, interpolated, coarse, thick_slices)
VARIANTS = (*SAME_VOLUMES, bright_scalp, long_neck, defaced, stripped, large_ventricles, mp2rage, tilted)
