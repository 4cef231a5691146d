"""A brain mask from an M0, control or difference image of any species: all lengths follow the brain's size."""

import numpy as np
from scipy import ndimage

from aslflow.errors import InputError
from aslflow.methods.grid import Array, closed, divide, extent, largest_component, smooth_within


def otsu_threshold(values: Array) -> float:
    """The level that best splits the values in two (Otsu 1979), ignoring the brightest hundredth."""
    counts, edges = np.histogram(np.minimum(values, np.percentile(values, 99)), bins=128)
    centers = (edges[1:] + edges[:-1]) / 2
    below, sums = np.cumsum(counts).astype(float), np.cumsum(counts * centers)
    between = divide((sums[-1] * below - sums * below[-1]) ** 2, below * (below[-1] - below))
    return float(centers[np.flatnonzero(between >= between.max() * (1 - 1e-9))].mean())


def foreground(image: Array) -> Array:
    """The voxels that stand clear of the background."""
    if not image.any():
        raise InputError("the image is empty", "check the conversion from DICOM")
    if _fills_the_grid(image):
        return image > 0.25 * np.median(image)
    # The root keeps bright fluid or a surface coil's hot spot from being taken as the only foreground.
    root = np.sqrt(np.maximum(image, 0))
    return root > otsu_threshold(root)


def _fills_the_grid(image: Array) -> bool:
    """Whether there is no air to be seen, as in a cropped image."""
    dark, bright = np.percentile(image, [3, 90])
    return bool(dark > 0.4 * bright)


def brain_mask(image: Array, zooms: Array) -> Array:
    """The brain in an image of its static signal, without scalp and eyes."""
    head = foreground(image)
    size = _size(head, zooms)
    level = _local_level(image, head, 0.12 * size / zooms)
    relative = divide(image, level)
    core = _eroded_core(head & (relative > 0.62), zooms, 0.04 * size)
    brain = _grow(core, relative > 0.4, zooms, 0.055 * size)
    return _fill(_add_outcrops(brain, relative > 0.4, zooms, 0.1 * size))


def suppressed_mask(control: Array, perfusion: Array, zooms: Array) -> Array:
    """The brain under background suppression, where fluid or the scalp may outshine it."""
    brain = brain_mask(np.minimum(control, np.percentile(control[foreground(control)], 55)), zooms)
    if not perfusion.any():
        return brain
    # The scalp has little label. Bays are bridged, since a territory without flow is brain all the same.
    perfused = closed(difference_mask(perfusion, zooms), zooms, 0.25 * _size(brain, zooms))
    return _fill(brain & perfused) if np.mean(perfused[brain]) > 0.6 else brain


def difference_mask(image: Array, zooms: Array) -> Array:
    """The brain in a perfusion image, where white matter is dark, vessels are bright and the scalp is absent."""
    image = image * np.sign(image.sum())
    capped = np.minimum(image, np.percentile(image, 92))
    blurred = ndimage.gaussian_filter(capped if capped.any() else image, 1.0, mode="nearest")
    head = foreground(blurred)
    brain = largest_component(_fill(blurred > 0.4 * np.median(blurred[head])))
    radius = 0.04 * _size(brain, zooms)
    return _fill(_grow(_eroded_core(brain, zooms, radius), brain, zooms, 1.5 * radius))


def _size(head: Array, zooms: Array) -> float:
    """The head's middle dimension (mm), which a slab or a single slice also shows."""
    return float(np.median(extent(largest_component(head), zooms)))


def _local_level(image: Array, head: Array, sigma: Array) -> Array:
    """The typical intensity of nearby tissue, which follows the receive coil's sensitivity."""
    capped = np.minimum(image, np.percentile(image[head], 90))
    level = smooth_within(capped, head, sigma)
    level = smooth_within(capped, head & (capped > 0.7 * level), sigma)
    return np.maximum(level, 0.4 * np.median(image[head]))


def _eroded_core(tissue: Array, zooms: Array, radius: float) -> Array:
    """What is left when thin bridges to the scalp and the eyes are cut."""
    depth = ndimage.distance_transform_edt(tissue, zooms) if not tissue.all() else np.full(tissue.shape, np.inf)
    core = depth > min(max(radius, 1.01 * zooms.min()), 0.5 * depth.max(), 1e9)
    labels, _ = ndimage.label(core)
    sizes = np.bincount(labels[core], minlength=1)
    # In a single slice the hemispheres can be separate pieces.
    return core & (sizes > 0.3 * sizes.max())[labels]


def _grow(core: Array, allowed: Array, zooms: Array, reach: float) -> Array:
    """Give back what the erosion took, without jumping the dark skull."""
    near = ndimage.distance_transform_edt(~core, zooms) <= max(reach, 2.01 * zooms.min())
    return ndimage.binary_propagation(core, mask=near & allowed)


def _add_outcrops(brain: Array, tissue: Array, zooms: Array, reach: float) -> Array:
    """Add the small pieces of tissue that touch the brain and end near it, as gyri do and the scalp does not."""
    labels, count = ndimage.label(ndimage.binary_propagation(brain, mask=tissue | brain) & ~brain)
    far = ndimage.distance_transform_edt(~brain, zooms) > reach
    sizes = np.bincount(labels.ravel(), minlength=count + 1)
    wanted = (np.bincount(labels[far], minlength=count + 1) == 0) & (sizes < 0.005 * brain.sum())
    return brain | (wanted[labels] & (labels > 0))


def _fill(mask: Array) -> Array:
    """Fill holes, also those that are open only towards a face of the grid, like ventricles in a slab."""
    enclosed = np.zeros(mask.shape, dtype=int)
    for axis in range(3):
        plane = ndimage.generate_binary_structure(3, 1)
        plane[tuple([0, 2] if other == axis else slice(None) for other in range(3))] = False
        enclosed += ndimage.binary_fill_holes(mask, plane)
    return enclosed > 0
