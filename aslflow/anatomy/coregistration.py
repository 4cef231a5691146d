"""Registration of ASL images to a T1w, to a map of R1 or, without a T1w, to the template.

Everywhere here `images` are the static and the perfusion image, or either, on the grid of the mask `brain`, and
a matrix takes the ASL data's positions to the other image's, in mm.
"""

from collections.abc import Sequence

import numpy as np

from aslflow.anatomy.template import AFFINE, load_template
from aslflow.bids.images import Image
from aslflow.errors import InputError
from aslflow.methods.filters import smooth_within
from aslflow.methods.grid import (
    Array,
    bounding_box,
    divide,
    extent,
    inside,
    is_human_sized,
    transform_points,
    translation,
    voxel_sizes,
)
from aslflow.methods.morphology import dilate
from aslflow.methods.sampling import average_onto, sample
from aslflow.methods.tissue import t1w_head
from aslflow.methods.tissue.head_pose import Pose, PoseFit, Samples, centroid
from aslflow.threads import thread_map

# A thinner slab (mm) shows too little of the head to find its place.
THINNEST_SLAB = 25.0
# A coil's shading is smooth over this standard deviation, and about constant in a cube of this size (mm).
_SHADING_SIGMA = 30.0
_BLOCK = 35.0
# The fit sees this far (mm) beyond the mask: the brain's edge is its strongest feature.
_MARGIN = 7.0
# The search is made on blurred images (standard deviation, mm) and few points, and the last fit on many.
_COARSE_BLUR, _COARSE_POINTS = 4.5, 1000
_FINE_BLUR, _FINE_POINTS = 1.5, 8000
# The length of an adult's brain (mm), for which all these lengths are meant.
_ADULT_BRAIN = 170.0
# R1 as a share of the brain's median, about that of fluid, grey matter, white matter and fat at any field.
_R1_KNOTS = (0.35, 0.9, 1.45, 2.6)
# On three real scans, `PoseFit.sharpness` was 0.10 to 0.39 at the right pose, and at most 0.06 at wrong ones.
_LEAST_SHARPNESS = 0.065


def fit_to_t1w(
    images: Sequence[Array],
    brain: Image,
    t1w: Image,
    fractions: Sequence[Array],
    lesion: Array | None = None,
    start: Array | None = None,
) -> Pose:
    """Register ASL images rigidly to a T1w's tissue maps, and say how well they then fit.

    Parameters
    ----------
    images : sequence of arrays
        The static and the perfusion image, or either.
    brain : Image
        Their brain mask and their affine.
    t1w : Image
        The bias-corrected T1w, which shows the scalp.
    fractions : sequence of arrays
        Grey matter, white matter and CSF on the T1w's grid.
    lesion : array, optional
        A mask on the T1w's grid that takes no part.
    start : array, optional
        A matrix that is nearly right, which saves the search.

    Returns
    -------
    Pose
        The matrix, and as `cost` the share of the images' local variance that the tissues leave unexplained.
        Costs compare between versions of the same images under the same mask, such as before and after
        distortion correction: lower is better.
    """
    box = bounding_box(fractions[0] + fractions[1] > 0.2, 20 / t1w.zooms)
    cropped = t1w.affine @ translation(np.array([side.start for side in box]))
    tissues = thread_map(lambda fraction: t1w_head.upright(fraction[box], cropped)[0], fractions)
    intensity, affine = t1w_head.upright(t1w.data[box], cropped)
    scalp = np.minimum(intensity / np.median(intensity[tissues[1] > 0.5]), 1) * np.clip(1 - sum(tissues), 0, 1)
    channels, maps, region = _channels(images, brain), [*tissues, scalp], _surroundings(brain)
    if start is None:
        start = _search(channels, brain, maps, affine, centroid(np.sum(tissues, axis=0) > 0.5, affine))
    if lesion is not None:
        region &= onto_asl([lesion.astype(np.float32)], t1w.affine, start, brain)[..., 0] == 0
    return _fine_fit(channels, Image(region, brain.affine), maps, affine).refine(start)


def is_thin(brain: Image) -> bool:
    """Whether a mask is a slab that shows too little of the head to register. Two slices say nothing of a tilt."""
    return min(brain.data.shape) <= 2 or bool(extent(brain.data, brain.zooms).min() < THINNEST_SLAB)


def register_to_template(images: Sequence[Array], brain: Image) -> Array:
    """The affine matrix to the default template, which has no scalp."""
    template = load_template()
    channels = [channel * brain.data for channel in _channels(images, brain)]
    maps = [template.gray, template.white, template.fluid]
    start = _search(channels, brain, maps, AFFINE, centroid(template.mask, AFFINE), stretch=True)
    fit = _fine_fit(channels, Image(_surroundings(brain), brain.affine), maps, AFFINE)
    return fit.refine(start, parameters=12).matrix


def register_to_r1_map(images: Sequence[Array], brain: Image, r1: Image) -> Array:
    """Register ASL images rigidly to a map of R1, wherever its head lies, in any species.

    Parameters
    ----------
    images, brain
        As in `fit_to_t1w`.
    r1 : Image
        R1 (1/s), with 0 where it is unknown. It may show the whole head, and noise around it.

    Returns
    -------
    array
        The matrix. It is the identity where the headers are right to within a quarter of an ASL voxel.

    Raises
    ------
    InputError
        If either image is too thin to register, or no pose makes the two fit.
    """
    known = r1.data > 0
    # A small brain is enlarged to an adult's size, so that the same lengths serve.
    scale = 1.0 if is_human_sized(brain.data, brain.zooms) else _ADULT_BRAIN / extent(brain.data, brain.zooms).max()
    enlarge = np.diag([scale, scale, scale, 1.0])
    brain, r1 = Image(brain.data, enlarge @ brain.affine), Image(r1.data, enlarge @ r1.affine)
    if not known.any() or is_thin(brain) or is_thin(Image(known, r1.affine)):
        raise InputError("it or the ASL series is too thin to register", "acquire both without moving the head")
    maps, affine = _r1_classes(r1)
    channels = _channels(images, brain)
    start = _search(channels, brain, maps, affine, t1w_head.thickest_part(maps[1] + maps[2], affine))
    fit = _fine_fit(channels, Image(_surroundings(brain), brain.affine), maps, affine)
    pose = fit.refine(start)
    points = transform_points(brain.affine, np.array(np.nonzero(brain.data)))
    moved = transform_points(pose.matrix, points)
    voxels = transform_points(np.linalg.inv(r1.affine), moved)
    covered = inside(known.shape, voxels) & (sample(known.view(np.uint8), voxels, order=0) > 0)
    if fit.sharpness(pose.matrix) < _LEAST_SHARPNESS or covered.mean() < 0.5:
        raise InputError("no position of the head makes it fit the ASL images", "check that it shows the same brain")
    if np.linalg.norm(moved - points, axis=0).mean() < 0.25 * brain.zooms.min():
        return np.eye(4)
    return np.linalg.inv(enlarge) @ pose.matrix @ enlarge


def _r1_classes(r1: Image) -> tuple[list[Array], Array]:
    """Soft classes of R1 at about 2 mm, and their affine. Any image of the head is roughly a sum of them."""
    quarter = tuple(slice(size // 4, size - size // 4) for size in r1.data.shape)
    central = r1.data[quarter] if r1.data[quarter].any() else r1.data
    relative = r1.data / np.float32(np.median(central[central > 0]))
    classes = [
        t1w_head.binned(np.interp(relative, _R1_KNOTS, hat).astype(np.float32) * (relative > 0), r1.affine)
        for hat in np.eye(len(_R1_KNOTS))
    ]
    return [share for share, _ in classes], classes[0][1]


def _channels(images: Sequence[Array], brain: Image) -> list[Array]:
    """The images without the coil's shading, and without the vessels' and the fat's extremes."""
    shading = smooth_within(np.abs(images[0]), brain.data, _SHADING_SIGMA / brain.zooms)
    even = [divide(image, np.maximum(shading, 0.2 * shading[brain.data].mean())) for image in images]
    near = dilate(brain.data, 2)
    return [np.clip(image, *np.percentile(image[near], [0.5, 98])).astype(np.float32) for image in even]


def _voxel_size(image: Image) -> float:
    return float(np.cbrt(image.zooms.prod()))


def _surroundings(brain: Image) -> Array:
    return dilate(brain.data, max(1, round(_MARGIN / _voxel_size(brain))))


def _search(
    channels: list[Array], brain: Image, maps: list[Array], affine: Array, center: Array, stretch: bool = False
) -> Array:
    """A rough pose, from the headers and from the two brains' centres; `center` is that of the maps' (mm)."""
    offset = center - centroid(brain.data, brain.affine)
    # A slab's centre is not the brain's.
    starts = [translation(offset + [0, 0, height]) for height in (0, 20, -20)] + [np.eye(4)]
    samples = Samples.of(channels, _surroundings(brain), brain.affine, _COARSE_BLUR, _COARSE_POINTS)
    # The maps are blurred by as much as the samples were, and by the ASL voxel's own width.
    fit = PoseFit(samples, maps, affine, np.hypot(_COARSE_BLUR, 0.35 * _voxel_size(brain)))
    pose = fit.search(starts)
    return fit.refine(pose.matrix, parameters=9).matrix if stretch else pose.matrix


def _fine_fit(channels: list[Array], region: Image, maps: list[Array], affine: Array) -> PoseFit:
    samples = Samples.of(channels, region.data, region.affine, _FINE_BLUR, _FINE_POINTS)
    return PoseFit(samples, maps, affine, np.hypot(1.3, 0.3 * _voxel_size(region)), _BLOCK)


def onto_asl(volumes: Sequence[Array], affine: Array, matrix: Array, brain: Image) -> Array:
    """Each volume's mean over each ASL voxel in and around the brain, on the last axis."""
    to_source = np.linalg.inv(affine) @ matrix @ brain.affine
    # Many small voxels need no interpolation to be averaged.
    order = int(voxel_sizes(to_source).prod() < 8)
    return average_onto(volumes, to_source, brain.data.shape, order, dilate(brain.data, 2))
