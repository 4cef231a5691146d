"""The one module that uses ANTs. Images here have axes along right, anterior and superior."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import ndimage

from aslflow.bids.images import Image
from aslflow.environment import temporarily
from aslflow.methods.grid import Array, grid_points

# ITK's x and y point the other way from NIfTI's.
_TO_ITK = np.diag([-1.0, -1.0, 1.0, 1.0])
_FAR = 2000.0


@contextmanager
def _ants() -> Iterator[Any]:
    """ANTs on one thread and with one seed, which is what makes its results repeatable."""
    with temporarily(ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS="1", ANTS_RANDOM_SEED="1"):
        import ants

        yield ants


def _to_ants(ants: Any, data: Array, affine: Array) -> Any:
    frame, zooms = _TO_ITK @ affine, Image(data, affine).zooms
    return ants.from_numpy(data.astype(np.float32), tuple(frame[:3, 3]), tuple(zooms), frame[:3, :3] / zooms)


def bias_field(image: Image, mask: Array) -> Array:
    """The smooth factor by which the coil has scaled the image (N4; Tustison 2010)."""
    # The field is smooth, so every third voxel tells as much as all, in a fraction of the time.
    sparse, affine = (slice(None, None, 3),) * 3, image.affine @ np.diag([3, 3, 3, 1])
    with _ants() as ants:
        field = ants.n4_bias_field_correction(
            _to_ants(ants, np.maximum(image.data, 1e-3 * image.data.max())[sparse], affine),
            _to_ants(ants, mask[sparse], affine),
            shrink_factor=1,
            convergence={"iters": [20, 15, 10], "tol": 1e-6},
            spline_param=[1, 1, 1],
            return_bias_field=True,
        ).numpy()
    field /= np.median(field[mask[sparse]])
    return ndimage.affine_transform(field, np.eye(3) / 3, output_shape=mask.shape, order=1, mode="nearest")


def three_classes(image: Image, mask: Array) -> Array:
    """Labels 1 to 3 for the mask's voxels, in no particular order (Atropos; Avants 2011)."""
    with _ants() as ants, tempfile.TemporaryDirectory(dir=".") as folder:
        # Atropos leaves its probability maps in the temporary folder.
        default, tempfile.tempdir = tempfile.tempdir, os.path.abspath(folder)
        try:
            found = ants.atropos(
                a=_to_ants(ants, *image),
                x=_to_ants(ants, mask, image.affine),
                i="Kmeans[3]",
                m="[0.0,1x1x1]",
                c="[1,0]",
                r=0,
            )
        finally:
            tempfile.tempdir = default
    return found["segmentation"].numpy().astype(np.uint8)


def register_nonlinear(moving: Image, template: Image, start: Array) -> tuple[str, str]:
    """SyN (Avants 2008), from the affine `start` that takes the template's positions to the moving image's.

    Returns ITK files, in the working folder, that resample an image to the template and from it.
    """
    with _ants() as ants:
        found = ants.registration(
            _to_ants(ants, *_halved(template)),
            _to_ants(ants, *_halved(moving)),
            "SyNOnly",
            initial_transform=[write_affine("start.txt", start)],
            outprefix=os.path.abspath("syn_"),
            reg_iterations=(30, 8),
            grad_step=0.35,
            write_composite_transform=True,
        )
    return found["fwdtransforms"], found["invtransforms"]


def _halved(image: Image) -> Image:
    """The warp is estimated at 4 mm, which is about as fine as ASL sees, at a tenth of the cost of 2 mm."""
    return Image(ndimage.gaussian_filter(image.data, 0.8)[::2, ::2, ::2], image.affine @ np.diag([2, 2, 2, 1]))


def source_positions(transform: str, shape: tuple[int, ...], affine: Array) -> Array:
    """Where a transform fetches each voxel of a grid from: (3, n) in mm, in C order."""
    # Eight voxels around any head, each holding its own position: linear interpolation between them is exact.
    corners = np.diag([2 * _FAR] * 3 + [1.0])
    corners[:3, 3] = -_FAR
    with _ants() as ants:
        grid, read = _to_ants(ants, np.zeros(shape, dtype=np.float32), affine), ants.read_transform(transform)
        axes = [_to_ants(ants, axis.reshape(2, 2, 2), corners) for axis in grid_points((2, 2, 2), corners)]
        return np.array([read.apply_to_image(axis, grid).numpy().ravel() for axis in axes])


def write_affine(path: str, matrix: Array) -> str:
    """Write as an ITK text transform the matrix from the target's positions to the source's (mm)."""
    itk = _TO_ITK @ matrix @ _TO_ITK
    numbers = " ".join(f"{number:.9g}" for number in [*itk[:3, :3].ravel(), *itk[:3, 3]])
    with open(path, "w") as file:
        file.write("#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n")
        file.write(f"Parameters: {numbers}\nFixedParameters: 0 0 0\n")
    return os.path.abspath(path)
