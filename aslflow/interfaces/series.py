"""Loading a series, and finding its brain."""

import numpy as np

from aslflow.bids.images import Image, load_mask, load_series, load_volume, require_grid, save_image
from aslflow.errors import InputError
from aslflow.interfaces.base import File, Inputs, Outputs, Step, acquisition_input
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array, voxel_sizes
from aslflow.methods.masking.reference_image import fill_gaps, find_reference_brain, reference_mask, series_reference
from aslflow.record import Record

# Fewer than this are a bright speck, and no brain.
_FEWEST_VOXELS = 4


def checked_series(
    file: str, acquisition: Acquisition | None, partner: str | None = None, finite: bool = True
) -> Image:
    """A series, with any partner's volumes after its own, that has the volumes its description lists."""
    require_grid(file, partner)
    data, affine = load_series(file, finite)
    if partner:
        data = np.concatenate([data.T, load_series(partner, finite).data.T]).T
    if acquisition and data.shape[3] != len(acquisition.volume_types):
        cause = f"it has {data.shape[3]} volumes and the run describes {len(acquisition.volume_types)}"
        raise InputError(cause, "give the series that the run describes", file)
    return Image(data, affine)


def find_brain(image: Image, acquisition: Acquisition | None, file: str) -> Array:
    """A mask from the series itself."""
    try:
        return _checked(reference_mask(*series_reference(image.data, acquisition), image.zooms))
    except InputError as error:
        raise error.about(file) from None


def _checked(mask: Array) -> Array:
    if mask.sum() < _FEWEST_VOXELS:
        raise InputError("no brain can be found in the image", "check the conversion from DICOM")
    return mask


class _LoadInputs(Inputs):
    in_file = File(mandatory=True, desc="ASL series")
    partner_file = File(exists=True, desc="a second series on the same grid, whose volumes follow")
    acquisition = acquisition_input()


class _LoadOutputs(Outputs):
    series_file = File(desc="the series as uncompressed, finite floats")
    gaps_file = File(desc="the voxels that are not finite in every volume, if the brain has any")
    mask_file = File(desc="a first brain mask")


class LoadSeries(Step):
    """Unpack a series once for all later steps, and find its brain roughly."""

    input_spec, output_spec = _LoadInputs, _LoadOutputs

    def _run(self, record: Record) -> None:
        acquisition = self.inputs.acquisition
        image = checked_series(self.inputs.in_file, acquisition, self.given("partner_file"), finite=False)
        series, gaps = fill_gaps(image.data, acquisition)
        image = Image(series, image.affine)
        empty = [index + 1 for index in np.flatnonzero(acquisition.groups >= 0) if not image.data[..., index].any()]
        if empty and acquisition.has_pairs:
            cause = f"volume {empty[0]} is empty" if len(empty) < 3 else f"{len(empty)} of its volumes are empty"
            raise InputError(cause, "convert it again, or mark such volumes n/a in aslcontext.tsv", self.inputs.in_file)
        mask = find_brain(image, acquisition, self.inputs.in_file)
        if np.any(gaps & mask):
            record.notes.append(
                f"{np.sum(gaps & mask)} voxels of the brain lack a value in some volume, and are left out"
            )
            self.give(gaps_file=save_image("gaps.nii", gaps, image.affine))
        path = save_image("series.nii", *image)
        self.give(series_file=path, mask_file=save_image("mask.nii", mask, image.affine))


class _MaskInputs(Inputs):
    in_file = File(exists=True, mandatory=True, desc="realigned ASL series")
    acquisition = acquisition_input()
    gaps_file = File(exists=True, desc="voxels to leave out")
    m0_series_file = File(exists=True, desc="M0 volumes on the series' grid, which show the brain best")


class _MaskOutputs(Outputs):
    mask_file = File(desc="brain mask")
    reference_file = File(desc="the image in which the brain was found")
    perfusion_file = File(desc="a rough mean difference, where the reference shows static tissue")
    guide_file = File(desc="the same image, if it shows static tissue and not perfusion")


class BrainMask(Step):
    """Find the brain in M0, control or difference images, of any species."""

    input_spec, output_spec = _MaskInputs, _MaskOutputs

    def _run(self, record: Record) -> None:
        acquisition = self.inputs.acquisition
        require_grid(self.inputs.in_file, self.given("m0_series_file"), self.given("gaps_file"))
        series, affine = checked_series(self.inputs.in_file, acquisition)
        m0 = load_volume(self.inputs.m0_series_file).data if self.given("m0_series_file") else None
        brain = find_reference_brain(series, acquisition, m0, voxel_sizes(affine))
        mask = _checked(brain.mask & ~load_mask(self.inputs.gaps_file) if self.given("gaps_file") else brain.mask)
        mask_file = record.add_file("desc-brain_mask", save_image("mask.nii", mask, affine), None, "Brain mask")
        reference_file = save_image("ref.nii", brain.reference, affine)
        record.add_file("aslref", reference_file, "arbitrary", "The image in which the brain was found")
        self.give(mask_file=mask_file, reference_file=reference_file)
        if brain.perfusion is not None:
            self.give(guide_file=reference_file, perfusion_file=save_image("perfusion.nii", brain.perfusion, affine))
