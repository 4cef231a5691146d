"""Steps that are called alone, with images that do not belong together."""

from dataclasses import replace

import numpy as np
import pytest

from aslflow import InputError, interfaces
from aslflow.interfaces.series import LoadSeries
from tests.methods.acquisitions import pairs
from tests.support import AFFINE, ball, save, series_of

PAIRS = pairs(repeats=2)
SERIES = {"in_file": "series.nii", "acquisition": PAIRS}
MIRRORED = "mirrored.nii"


@pytest.fixture(autouse=True)
def images(tmp_path, monkeypatch):
    """The mirrored image has the others' shape, and its voxels in the other order from left to right."""
    monkeypatch.chdir(tmp_path)
    save("series.nii", series_of(PAIRS.volume_types))
    save("deltam.nii", 0.01 * ball())
    save("mask.nii", ball() > 0)
    save(MIRRORED, ball(), np.diag([-1, 1, 1, 1]) @ AFFINE)


@pytest.mark.parametrize(
    "step, inputs",
    [
        (interfaces.ComputeCBF, {"deltam_file": "deltam.nii", "m0_file": MIRRORED, "acquisition": PAIRS}),
        (interfaces.CenterOfMassCheck, SERIES | {"mask_file": MIRRORED}),
        (interfaces.Realign, SERIES | {"mask_file": MIRRORED}),
        (interfaces.Realign, SERIES | {"field_file": MIRRORED}),
        (interfaces.BrainMask, SERIES | {"m0_series_file": MIRRORED}),
        (interfaces.AlignM0, {"series_file": "series.nii", "mask_file": MIRRORED, "acquisition": PAIRS}),
        (interfaces.RegisterToTemplate, {"reference_file": MIRRORED, "mask_file": "mask.nii"}),
        (interfaces.CleanMask, {"mask_file": "mask.nii", "brain_file": MIRRORED}),
        (LoadSeries, {"in_file": "deltam.nii", "partner_file": MIRRORED, "acquisition": pairs()}),
    ],
)
def test_an_image_of_the_same_shape_on_another_grid_is_refused(step, inputs):
    with pytest.raises(InputError, match=r"mirrored\.nii: it is not on the grid"):
        step(**inputs).run()


def test_an_empty_mask_is_named():
    with pytest.raises(InputError, match=r"empty\.nii: it is empty"):
        interfaces.Realign(mask_file=str(save("empty.nii", 0 * ball())), **SERIES).run()


def test_included_m0_volumes_need_the_raw_series():
    acquisition = replace(PAIRS, volume_types=("m0scan", "n/a", "control", "label"))
    with pytest.raises(InputError, match="raw_file"):
        interfaces.AlignM0(series_file="series.nii", mask_file="mask.nii", acquisition=acquisition).run()
