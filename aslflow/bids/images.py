"""NIfTI files: checked from the header, loaded as finite float32, saved whole."""

import math
import os
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib

from aslflow.bids.text import require_content
from aslflow.errors import InputError
from aslflow.methods.grid import Array, same_grid, voxel_sizes

MAX_VOXELS = 2**28
MAX_VOLUMES = 30_000
MAX_VALUES = 2**31

# By NIfTI's codes in `xyzt_units`: metres and microns; milliseconds and microseconds.
_MILLIMETERS = {1: 1000.0, 3: 0.001}
_SECONDS = {16: 1e-3, 24: 1e-6}
_DAMAGE: tuple[Any, ...] = (
    OSError,
    EOFError,
    zlib.error,
    isal_zlib.error,
    ValueError,
    nib.filebasedimages.ImageFileError,
    nib.spatialimages.HeaderDataError,
)
_COPY_AGAIN = "convert, copy or fetch it again"


class Header(NamedTuple):
    """An image's grid (affine in mm), and the repetition time (s) and slice axis where it states them."""

    shape: tuple[int, ...]
    volumes: int
    affine: Array
    repetition_time: float | None
    slice_axis: int | None
    is_oriented: bool = True

    def shares_grid(self, other: "Header") -> bool:
        """Whether the two images have their voxels in the same places."""
        return same_grid(self.shape, self.affine, other.shape, other.affine)


class Image(NamedTuple):
    """Voxel values and the matrix from their indices to mm."""

    data: Array
    affine: Array

    @property
    def zooms(self) -> Array:
        """The voxel's edges (mm)."""
        return voxel_sizes(self.affine)


def read_header(path: str | Path) -> Header:
    """Check all that can be known of an image without loading it."""
    return _open(Path(path))[1]


def orientation_notes(path: str | Path) -> list[str]:
    """What has to be assumed of an image whose header does not say how its axes lie in the head."""
    note = (
        f"{Path(path).name} has neither an sform nor a qform: its axes are taken to point left, forwards and up, "
        "so left and right may be swapped"
    )
    return [] if read_header(path).is_oriented else [note]


def require_grid(reference: str | Path, *files: str | Path | None) -> None:
    """Refuse any of these images that is not on the reference's grid. The same shape may be a mirror image."""
    for file in filter(None, files):
        if not read_header(reference).shares_grid(read_header(file)):
            raise InputError(f"it is not on the grid of {reference}", "resample it", file)


def _open(path: Path) -> tuple[Any, Header]:
    require_content(path)
    try:
        image: Any = nib.load(path)
        shape, units = (*image.shape, 1, 1, 1), int(image.header["xyzt_units"])
        affine = np.diag([_MILLIMETERS.get(units & 7, 1.0)] * 3 + [1.0]) @ image.affine
    except (*_DAMAGE, KeyError) as error:
        raise InputError(f"it is not a readable NIfTI image ({error})", _COPY_AGAIN, path) from None
    step = float(image.header["pixdim"][4]) * _SECONDS.get(units & 56, 1.0)
    # No ASL volume takes 100 s: such a header has milliseconds, whatever unit it names.
    step = step / 1000 if step >= 100 else step
    # Software writes 1 where it knows nothing.
    stated = round(step, 6) if 0.01 < step < 100 and image.header["pixdim"][4] != 1 else None
    oriented = bool(image.header["sform_code"] or image.header["qform_code"])
    header = Header(shape[:3], math.prod(shape[3:]), affine, stated, image.header.get_dim_info()[2], oriented)
    _check(path, image, header)
    return image, header


def _check(path: Path, image: Any, header: Header) -> None:
    voxels = math.prod(header.shape)
    if voxels > MAX_VOXELS or header.volumes > MAX_VOLUMES or voxels * header.volumes > MAX_VALUES:
        limits = f"{MAX_VOXELS:,} voxels, {MAX_VOLUMES:,} volumes, {MAX_VALUES:,} values in all"
        raise InputError(f"its size {image.shape} is past the limit of {limits}", "crop or split it", path)
    if min(image.shape, default=0) < 1 or sum(size > 1 for size in image.shape[3:]) > 1:
        raise InputError(f"its shape is {image.shape}", "store it as a 3D or 4D image", path)
    if image.get_data_dtype().kind not in "iuf":
        raise InputError(f"its values are of type {image.get_data_dtype()}", "store magnitude images", path)
    if not np.isfinite(header.affine).all() or abs(np.linalg.det(header.affine)) < 1e-12:
        raise InputError("its header gives no valid voxel size and orientation", _COPY_AGAIN, path)
    needed = image.dataobj.offset + voxels * header.volumes * image.get_data_dtype().itemsize
    if not _holds(path, needed):
        raise InputError("the image is truncated or damaged", _COPY_AGAIN, path)


def _holds(path: Path, needed: int) -> bool:
    """Whether the file has that many bytes. A gzip file ends with its length, which saves unpacking it."""
    if path.suffix != ".gz":
        return path.stat().st_size >= needed
    with path.open("rb") as file:
        file.seek(-4, os.SEEK_END)
        if int.from_bytes(file.read(), "little") == needed % 2**32:
            return True
    try:
        with igzip.open(path) as file:
            return file.seek(needed) == needed
    except _DAMAGE:
        return False


def load_series(path: str | Path, finite: bool = True) -> Image:
    """A 4D image. With `finite`, values that are not become 0."""
    image, header = _open(Path(path))
    try:
        data = np.asarray(_stored_values(Path(path), image), dtype=np.float32)
    except _DAMAGE as error:
        raise InputError(f"the image is truncated or damaged ({error})", _COPY_AGAIN, path) from None
    if (image.dataobj.slope, image.dataobj.inter) != (1, 0):
        data = data * np.float32(image.dataobj.slope) + np.float32(image.dataobj.inter)
    if finite and not np.isfinite(data.sum(dtype=np.float32)):
        data = np.nan_to_num(data, nan=0, posinf=0, neginf=0)
    return Image(data.reshape((*header.shape, header.volumes), order="F"), header.affine)


def _stored_values(path: Path, image: Any) -> Array:
    if path.suffix != ".gz":
        return image.dataobj.get_unscaled()
    dtype = image.get_data_dtype()
    with igzip.open(path) as file:
        file.seek(image.dataobj.offset)
        raw = file.read(math.prod(image.shape) * dtype.itemsize)
        # Only reading to the end tests the checksum, and so finds damage that still unpacks.
        file.read(2**20)
    return np.frombuffer(raw, dtype).reshape(image.shape, order="F")


def load_volume(path: str | Path) -> Image:
    """A 3D image; the mean, if the file has several volumes."""
    data, affine = load_series(path)
    return Image(data[..., 0] if data.shape[3] == 1 else data.mean(axis=3), affine)


def load_mask(path: str | Path) -> Array:
    """The voxels of an image that are set."""
    return np.ascontiguousarray(load_volume(path).data > 0.5)


def save_image(path: str | Path, data: Array, affine: Array, step: float | None = None, code: int = 1) -> str:
    """Write masks and labels as bytes and all else as float32.

    `step` is the time between volumes (s), and `code` NIfTI's for the space: 1 for the scanner's, 4 for MNI.
    """
    stored = np.uint8 if data.dtype in (np.bool_, np.uint8) else np.float32
    image = nib.Nifti1Image(data.astype(stored, copy=False), affine)
    image.set_sform(affine, code=code)
    image.set_qform(affine, code=code)
    image.header.set_xyzt_units("mm", "sec")
    if step and data.ndim == 4:
        image.header["pixdim"][4] = step
    image.to_filename(path)
    return os.path.abspath(path)
