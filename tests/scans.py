"""Small scans of one simulated head, to be spoiled in the ways that real datasets are. Grey-matter CBF is 60."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from aslflow.simulate import physics
from aslflow.simulate.head import Grid, human
from aslflow.simulate.physics import Blood
from tests.support import save

GRID = Grid((24, 28, 20), (7.0, 7.0, 8.0))
HEAD = replace(human(), crisp=True).having("scalp", m0=0)
X, Y, Z = np.meshgrid(*(np.linspace(-1, 1, size) for size in GRID.shape), indexing="ij")
SUPPRESSED = {
    "ArterialSpinLabelingType": "PCASL",
    "LabelingDuration": 1.8,
    "PostLabelingDelay": 1.8,
    "MagneticFieldStrength": 3,
    "MRAcquisitionType": "3D",
    "EchoTime": 0.014,
    "RepetitionTimePreparation": 4.6,
    "M0Type": "Separate",
    "BackgroundSuppression": True,
    "BackgroundSuppressionNumberPulses": 2,
}
UNSUPPRESSED = SUPPRESSED | {"BackgroundSuppression": False, "BackgroundSuppressionNumberPulses": None}


@cache
def fractions():
    return HEAD.fractions(GRID)


def gray():
    return fractions()[..., 0] > 0.5


def image(signals):
    """From (compartments, 1 or all slices, 1)."""
    return np.einsum("xyzc,cz->xyz", fractions(), np.broadcast_to(signals[..., 0], (len(signals), GRID.shape[2])))


def static(time, start=0.0):
    """Tissue that was at `start` of its relaxed signal that long ago; `time` may have a value for each slice."""
    return np.abs(image(physics.static_tissue(HEAD, start, np.reshape(time, (-1, 1)))))


def label(delay=1.8, duration=1.8, pulses=0, alpha=0.85, stays=True, pulsed=False, head=HEAD):
    readout = np.reshape(delay + (0 if pulsed else duration), (-1, 1))
    blood = Blood(efficiency=alpha * 0.95**pulses, stays=stays)
    return image(physics.label_in_tissue(head, blood, pulsed, readout, np.array(duration), np.array(1.0)))


def write(root, ending, volumes, keys, noise=0.2, name="sub-01"):
    data = np.stack(volumes, axis=3)
    data = data + np.random.default_rng(len(volumes)).normal(0, noise, data.shape)
    stem = Path(root, "sub-01", "perf", f"{name}_{ending}")
    save(f"{stem}.nii", data, GRID.affine)
    Path(f"{stem}.json").write_text(json.dumps({key: value for key, value in keys.items() if value is not None}))


def series(root, volumes, types, keys, noise=0.2):
    write(root, "asl", volumes, keys, noise)
    Path(root, "sub-01/perf/sub-01_aslcontext.tsv").write_text("\n".join(["volume_type", *types]))


def pairs(root, control, difference, keys, count=3, noise=0.2):
    series(root, [control, control - difference] * count, ["control", "label"] * count, keys, noise)


def m0(root, *volumes, name="sub-01", **keys):
    known = {"RepetitionTimePreparation": 6, "EchoTime": 0.014, "IntendedFor": "bids::sub-01/perf/sub-01_asl.nii"}
    write(root, "m0scan", volumes or [static(6)], known | keys, name=name)


def suppressed(root, factor=1.0, pulses=2, noise=0.2, **keys):
    pairs(root, 0.12 * static(9), factor * label(pulses=pulses), SUPPRESSED | keys, noise=noise)


def unsuppressed(root, factor=1.0, **keys):
    pairs(root, factor * static(4.6), factor * label(), UNSUPPRESSED | keys)
