"""A brain mask from an M0, control or difference image of any species: all lengths follow the brain's size.

The method is morphological opening by reconstruction, on an image that is freed of the coil's shading. The shares
below are empirical: they are those with which the masks of human and rodent scans follow the brain.
"""

import numpy as np
from scipy import ndimage

from aslflow.errors import InputError
from aslflow.methods.filters import smooth
from aslflow.methods.grid import Array, bounding_box, divide, extent
from aslflow.methods.morphology import closed, distance_to, largest_component

# Lengths as shares of the head's size. In an adult they are about 20 mm, over which the coil's shading is smooth;
# 6 mm, half the width of the thickest bridge to the scalp or the eyes; 9 mm, which gives that back with its corners;
# 16 mm, the longest gyrus that erosion cuts off; and 35 mm, the radius of a territory without flow.
_SHADING = 0.12
_EROSION = 0.04
_REGROWTH = 0.055
_LONGEST_OUTCROP = 0.1
_WIDEST_BAY = 0.25
# Intensities as shares of the tissue's nearby: surely tissue; and brighter than skull, as voxels half in the brain are.
_SURELY_TISSUE = 0.62
_MAYBE_TISSUE = 0.4
# The tissue's level is a mean without what is darker than this share of it, or brighter than this percentile (fluid).
_TOO_DARK = 0.7
_FLUID_PERCENTILE = 90
# Under background suppression, nearly half of the head may outshine the brain; in a perfusion image, the vessels do.
_UNSUPPRESSED_PERCENTILE = 55
_VESSEL_PERCENTILE = 92
# A perfusion image is trusted to trim a mask if it confirms this share of it.
_LEAST_PERFUSED = 0.6
# Shares by volume: a second hemisphere has at least this much of the first; an outcrop at most this much of the brain.
_SECOND_HEMISPHERE = 0.3
_LARGEST_OUTCROP = 0.005
# In a cropped image without air, what has less than this share of the median is no tissue.
_DARK_WITHOUT_AIR = 0.25


def otsu_threshold(values: Array) -> float:
    """The level that best splits the values in two (Otsu 1979), ignoring the brightest hundredth."""
    counts, edges = np.histogram(np.minimum(values, np.percentile(values, 99)), bins=128)
    centers = (edges[1:] + edges[:-1]) / 2
    below = np.cumsum(counts).astype(float)
    sums = np.cumsum(counts * centers)
    between = divide((sums[-1] * below - sums * below[-1]) ** 2, below * (below[-1] - below))
    return float(centers[np.flatnonzero(between >= between.max() * (1 - 1e-9))].mean())


def foreground(image: Array) -> Array:
    """The voxels that stand clear of the background. An empty image raises `InputError`."""
    if not image.any():
        raise InputError("the image is empty", "check the conversion from DICOM")
    if _fills_the_grid(image):
        return image > _DARK_WITHOUT_AIR * np.median(image)
    # The root keeps bright fluid or a surface coil's hot spot from being taken as the only foreground.
    root = np.sqrt(np.maximum(image, 0))
    return root > otsu_threshold(root)


def _fills_the_grid(image: Array) -> bool:
    """Whether there is no air to be seen, as in a cropped image."""
    dark, bright = np.percentile(image, [3, _FLUID_PERCENTILE])
    return bool(dark > _MAYBE_TISSUE * bright)


def brain_mask(image: Array, zooms: Array) -> Array:
    """Find the brain in an image of its static signal, without scalp and eyes.

    Parameters
    ----------
    image : array
        An M0, control or magnitude image.
    zooms : array
        The voxel's edges (mm).

    Returns
    -------
    array of bool
    """
    image = np.ascontiguousarray(image)
    head = foreground(image)
    size = _size(head, zooms)
    relative = divide(image, _local_level(image, head, _SHADING * size / zooms))
    core = _eroded_core(head & (relative > _SURELY_TISSUE), zooms, _EROSION * size)
    mask = np.zeros(image.shape, dtype=bool)
    if core.any():
        box = bounding_box(core, (_REGROWTH + _LONGEST_OUTCROP) * size / zooms + 3)
        tissue = relative[box] > _MAYBE_TISSUE
        brain = _grow(core[box], tissue, zooms, _REGROWTH * size)
        mask[box] = _add_outcrops(brain, tissue, zooms, _LONGEST_OUTCROP * size)
    return _fill(mask)


def suppressed_mask(control: Array, perfusion: Array, zooms: Array) -> Array:
    """Find the brain under background suppression, where fluid or the scalp may outshine it.

    Parameters
    ----------
    control, perfusion : array
        The mean control, and the mean of control minus label.
    zooms : array
        The voxel's edges (mm).

    Returns
    -------
    array of bool
    """
    ceiling = np.percentile(control[foreground(control)], _UNSUPPRESSED_PERCENTILE)
    brain = brain_mask(np.minimum(control, ceiling), zooms)
    if not perfusion.any():
        return brain
    # The scalp has little label. Bays are bridged, since a territory without flow is brain all the same.
    perfused = closed(difference_mask(perfusion, zooms), zooms, _WIDEST_BAY * _size(brain, zooms))
    return _fill(brain & perfused) if np.mean(perfused[brain]) > _LEAST_PERFUSED else brain


def difference_mask(image: Array, zooms: Array) -> Array:
    """Find the brain in a perfusion image, where white matter is dark, vessels are bright and the scalp is absent.

    Parameters
    ----------
    image : array
        A mean difference, of either sign, or a map of CBF.
    zooms : array
        The voxel's edges (mm).

    Returns
    -------
    array of bool
    """
    image = image * np.sign(image.sum())
    capped = np.minimum(image, np.percentile(image, _VESSEL_PERCENTILE))
    blurred = ndimage.gaussian_filter(capped if capped.any() else image, 1.0, mode="nearest")
    head = foreground(blurred)
    brain = largest_component(_fill(blurred > _MAYBE_TISSUE * np.median(blurred[head])))
    radius = _EROSION * _size(brain, zooms)
    return _fill(_grow(_eroded_core(brain, zooms, radius), brain, zooms, 1.5 * radius))


def _size(head: Array, zooms: Array) -> float:
    """The head's middle dimension (mm), which a slab or a single slice also shows."""
    return float(np.median(extent(largest_component(head), zooms)))


def _local_level(image: Array, head: Array, sigma: Array) -> Array:
    """The typical intensity of nearby tissue, which follows the receive coil's sensitivity."""

    def mean_within(region: Array) -> Array:
        return divide(smooth(capped * region, sigma, "constant"), smooth(region, sigma, "constant"))

    values = image[head]
    capped = np.minimum(image, np.percentile(values, _FLUID_PERCENTILE))
    level = mean_within(head & (capped > _TOO_DARK * mean_within(head)))
    return np.maximum(level, _MAYBE_TISSUE * np.median(values))


def _eroded_core(tissue: Array, zooms: Array, radius: float) -> Array:
    """What is left when thin bridges to the scalp and the eyes are cut."""
    if tissue.all() or not tissue.any():
        return tissue
    box = bounding_box(tissue, 1)
    radius = max(radius, 1.01 * zooms.min())
    depth = distance_to(~tissue[box], zooms, 2 * radius)
    deep = depth > min(radius, 0.5 * depth.max())
    labels, _ = ndimage.label(deep)
    sizes = np.bincount(labels[deep], minlength=1)
    core = np.zeros_like(tissue)
    # In a single slice the hemispheres can be separate pieces.
    core[box] = deep & (sizes > _SECOND_HEMISPHERE * sizes.max())[labels]
    return core


def _within_reach(mask: Array, zooms: Array, reach: float) -> Array:
    """The mask dilated by a ball of this radius (mm)."""
    near = np.zeros_like(mask)
    if mask.any():
        box = bounding_box(mask, reach / zooms)
        near[box] = distance_to(mask[box], zooms, reach) <= reach
    return near


def _connected(seeds: Array, allowed: Array) -> Array:
    """The seeds, and all that can be reached from them through the allowed voxels."""
    labels, count = ndimage.label(seeds | allowed)
    return (np.bincount(labels[seeds], minlength=count + 1) > 0)[labels]


def _grow(core: Array, allowed: Array, zooms: Array, reach: float) -> Array:
    """Give back what the erosion took, without jumping the dark skull."""
    return _connected(core, allowed & _within_reach(core, zooms, max(reach, 2.01 * zooms.min())))


def _add_outcrops(brain: Array, tissue: Array, zooms: Array, reach: float) -> Array:
    """Add the small pieces of tissue that touch the brain and end near it, as gyri do and the scalp does not."""
    pieces = _connected(brain, tissue) & ~brain
    labels, count = ndimage.label(pieces)
    far = pieces & ~_within_reach(brain, zooms, reach)
    sizes = np.bincount(labels[pieces], minlength=count + 1)
    wanted = (np.bincount(labels[far], minlength=count + 1) == 0) & (sizes < _LARGEST_OUTCROP * brain.sum())
    return brain | (wanted[labels] & pieces)


def _fill(mask: Array) -> Array:
    """Fill holes, also those that are open only towards a face of the grid, like ventricles in a slab."""
    filled = mask.copy()
    if not mask.any():
        return filled
    box = bounding_box(mask)
    for axis in range(3):
        plane = ndimage.generate_binary_structure(3, 1)
        plane[tuple([0, 2] if other == axis else slice(None) for other in range(3))] = False
        labels, count = ndimage.label(~mask[box], plane)
        enclosed = np.ones(count + 1, dtype=bool)
        for other in {0, 1, 2} - {axis}:
            enclosed[labels.take([0, -1], other)] = False
        filled[box] |= enclosed[labels]
    return filled
