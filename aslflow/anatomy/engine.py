"""The one module that uses ANTs. Images here have axes along right, anterior and superior."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import ndimage

from aslflow.bids.images import Image
from aslflow.environment import temporarily
from aslflow.helper_process import in_helper, start_in_helper
from aslflow.methods.grid import Array, grid_points

# ITK's x and y point the other way from NIfTI's.
_TO_ITK = np.diag([-1.0, -1.0, 1.0, 1.0])
# No head lies this far (mm) from the scanner's centre.
_FAR = 2000.0
# One thread and one seed make ANTs' results repeatable.
_REPEATABLE = {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1", "ANTS_RANDOM_SEED": "1"}


@contextmanager
def _ants() -> Iterator[Any]:
    with temporarily(**_REPEATABLE):
        import ants

        yield ants


def prepare() -> None:
    """With a core to spare, import ANTs meanwhile. That takes as long as a registration does."""
    start_in_helper(_import_ants)


def _import_ants() -> None:
    with _ants():
        pass


def _to_ants(ants: Any, data: Array, affine: Array) -> Any:
    frame, zooms = _TO_ITK @ affine, Image(data, affine).zooms
    return ants.from_numpy(data.astype(np.float32), tuple(frame[:3, 3]), tuple(zooms), frame[:3, :3] / zooms)


def register_nonlinear(
    moving: Image, template: Image, start: Array, name: str, lesion: Array | None = None, steps: int = 8
) -> tuple[str, str]:
    """SyN (Avants 2008), from the affine `start` that takes the template's positions to the moving image's.

    Voxels of `lesion`, on the moving image's grid, have no say (cost-function masking), and `steps` is the number
    of iterations on the finer of the two grids. Returns ITK files in the working folder, whose names start with
    `name`, that resample an image to the template and from it.
    """
    return in_helper(_syn, moving, template, start, os.path.abspath(name), lesion, steps)


def _syn(moving: Image, template: Image, start: Array, path: str, lesion: Array | None, steps: int) -> tuple[str, str]:
    with _ants() as ants:
        healthy = None
        if lesion is not None:
            spread, affine = _halved(Image(lesion.astype(np.float32), moving.affine))
            healthy = _to_ants(ants, spread < 0.05, affine)
        found = ants.registration(
            _to_ants(ants, *_halved(template)),
            _to_ants(ants, *_halved(moving)),
            "SyNOnly",
            initial_transform=[write_affine(f"{path}_start.txt", start)],
            outprefix=f"{path}_",
            reg_iterations=(30, steps),
            moving_mask=healthy,
            mask_all_stages=True,
            grad_step=0.35,
            write_composite_transform=True,
        )
    return found["fwdtransforms"], found["invtransforms"]


def _halved(image: Image) -> Image:
    """The warp is estimated at 4 mm, which is about as fine as ASL sees, at a tenth of the cost of 2 mm."""
    return Image(ndimage.gaussian_filter(image.data, 0.8)[::2, ::2, ::2], image.affine @ np.diag([2, 2, 2, 1]))


def source_positions(transform: str, shape: tuple[int, ...], affine: Array) -> Array:
    """Where a transform fetches each voxel of a grid from: (3, n) in mm, in C order. Do not change the array."""
    return in_helper(_positions, *_request(transform, shape, affine))


def prepare_positions(transform: str, shape: tuple[int, ...], affine: Array) -> None:
    """With a core to spare, work out meanwhile what `source_positions` will be asked for."""
    start_in_helper(_positions, *_request(transform, shape, affine))


def _request(transform: str, shape: tuple[int, ...], affine: Array) -> tuple[Any, ...]:
    """The arguments of `_positions`. The file's digest keeps the cache from serving what it held before."""
    with open(transform, "rb") as file:
        digest = hashlib.file_digest(file, "sha1").digest()
    return os.path.abspath(transform), digest, shape, tuple(map(tuple, affine.tolist()))


# The checks of a T1w and the maps of each of its runs all need the template's grid, with a coarse one in between.
@lru_cache(maxsize=3)
def _positions(transform: str, digest: bytes, shape: tuple[int, ...], rows: tuple[tuple[float, ...], ...]) -> Array:
    # Eight voxels around any head, each holding its own position: linear interpolation between them is exact.
    corners = np.diag([2 * _FAR] * 3 + [1.0])
    corners[:3, 3] = -_FAR
    with _ants() as ants:
        grid, read = _to_ants(ants, np.zeros(shape, dtype=np.float32), np.array(rows)), ants.read_transform(transform)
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
