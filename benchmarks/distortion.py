"""The fit of an opposite pair against unpile's, and the correction of a real scan against its T1w."""

import json
import subprocess
import sys

import numpy as np
from scipy import ndimage

from aslflow.bids.images import load_volume, save_image
from aslflow.interfaces import EstimateField
from aslflow.methods.distortion.unwarping import PhaseEncoding, unwarp
from aslflow.methods.masking.brain_mask import brain_mask
from benchmarks.command import aslflow
from benchmarks.measure import MissingData, python, shared, timed

_SHAPE = (128, 128, 60)
_UNPILE = "unpile==0.2.0"


def _large_pair(folder):
    """Write the real pair on a finer grid, with a mask; give the readout time (s) that shifts it as far in mm."""
    for name in ("AP", "PA"):
        data, affine = load_volume(shared("real/siemens-xa30") / f"sub-01/fmap/sub-01_dir-{name}_epi.nii.gz")
        steps = (np.array(data.shape) - 1) / (np.array(_SHAPE) - 1)
        finer = np.maximum(ndimage.affine_transform(data, np.diag(steps), output_shape=_SHAPE, mode="nearest"), 0)
        save_image(folder / f"{name}.nii", finer, affine @ np.diag([*steps, 1]))
    first, second = (load_volume(folder / f"{name}.nii") for name in ("AP", "PA"))
    save_image(folder / "mask.nii", brain_mask(first.data + second.data, first.zooms), first.affine)
    return 0.0475693 / float(steps[1])


def estimate(folder, readout_time):
    files = [f"{folder}/AP.nii", f"{folder}/PA.nii"]
    EstimateField(epi_files=files, directions=["j-", "j"], readout_times=[readout_time] * 2).run(cwd=folder)


def _correlation(folder, field_file, readout_time):
    """Of the pair in the brain, when a field alone corrects it: the same measure for both programs."""
    field, mask = load_volume(field_file).data, load_volume(folder / "mask.nii").data > 0
    pair = [
        unwarp(load_volume(folder / f"{name}.nii").data, field, PhaseEncoding(direction, readout_time))[mask]
        for name, direction in (("AP", "j-"), ("PA", "j"))
    ]
    return np.corrcoef(pair)[0, 1]


def _installed_unpile(folder):
    """It is no dependency, so it goes into the benchmark's own folder."""
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder / "unpile", _UNPILE]
    if subprocess.run(install, capture_output=True).returncode:
        raise MissingData(f"{_UNPILE} cannot be installed")
    return folder / "unpile" / "bin" / "unpile"


def opposite_pair(folder):
    time = _large_pair(folder)
    # In a new process, with its imports, as unpile runs.
    ours = python("-c", f"from benchmarks.distortion import estimate; estimate({str(folder)!r}, {time})")
    yield "memory for a pair of 128 × 128 × 60 (GB)", ours.gigabytes, "≤", 1
    command = [_installed_unpile(folder), "fit", "--levels", "24,12", "--iters", "20", "--threads", "1"]
    command += ["--epi", "AP.nii", "--reverse-epi", "PA.nii", "--mask", "mask.nii", "--out", "theirs"]
    command += ["--pe-dir", "j-", "--total-readout-time", str(time)]
    theirs, _ = timed(lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True))
    yield "speed over that of unpile", theirs / ours.seconds, "≥", 10
    own, other = (next(folder.glob(name)) for name in ("EstimateField_*/field.nii", "theirs/*field_hz*.nii*"))
    yield (
        "correlation of the pair, against unpile's",
        _correlation(folder, own, time),
        "≥",
        round(_correlation(folder, other, time), 3),
    )


def real_distortion(folder):
    aslflow(shared("real/siemens-xa30"), folder, "--output-spaces", "asl", output=folder / "out")
    misfit = json.loads((folder / "out/sub-01/perf/sub-01_cbf.json").read_text())["DistortionMisfit"]["T1w"]
    yield (
        "misfit of siemens-xa30 to its T1w, over that without the correction",
        misfit["After"] / misfit["Before"],
        "≤",
        1,
    )
