"""The fit of several timings: its speed and memory, and how well two halves of a real scan agree."""

import json
import time
import warnings
from functools import partial

import nibabel as nib
import numpy as np
from scipy.optimize import curve_fit

from aslflow.bids import find_runs
from aslflow.bids.images import load_series, load_volume
from aslflow.methods import Constants, KineticModel, fit_transit_time
from aslflow.methods.grid import unmask
from aslflow.methods.models.look_locker import LookLockerSignal
from aslflow.methods.models.multi_echo import EchoSignal
from aslflow.methods.subtraction.schemes import pair_volumes
from benchmarks.measure import peak_memory, python, shared

PHANTOM = KineticModel(False, np.array([0.25, 0.6, 0.95, 1.3, 1.65, 2.0]), np.full(6, 1.4), Constants())
# The real scans that repeat several delays, and the most by which CBF may differ between their halves (SD). Without
# an M0 it is a share of the brain's mean, and the limit is what release 0.1.0 gave.
REPEATED_SCANS = {"siemens-mpld2d": 11.0, "oxford-mpld-deltam": 0.39}


def processor_time(function, repeats=1):
    """The least of several calls (s)."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def phantom_curves():
    root = shared("phantoms/pcasl-multi")
    series = load_series(root / "sub-01/perf/sub-01_asl.nii.gz").data
    deltam = (series[..., ::2] - series[..., 1::2]).reshape(*series.shape[:3], 4, 6).mean(axis=3)
    return (
        deltam,
        load_volume(root / "sub-01/perf/sub-01_m0scan.nii.gz").data,
        load_volume(root / "derivatives/truth/mask.nii.gz").data > 0,
    )


def scipy_seconds_per_voxel(deltam, m0, mask):
    """A bounded fit of the same model, written as leanly as a user could."""

    def signal(time, cbf, att):
        rate = 1 / 1.3 + cbf / 5400
        arrived = np.exp(-rate * np.maximum(time - 1.4 - att, 0)) - np.exp(-rate * np.maximum(time - att, 0))
        return 100 * 2 * 0.85 / 0.9 * cbf / 6000 * np.exp(-att / 1.65) * arrived / rate

    curves = (100 * deltam[mask] / m0[mask, None])[:: mask.sum() // 600].astype(float)
    with warnings.catch_warnings(action="ignore"):
        fit = partial(curve_fit, signal, PHANTOM.times, p0=(50, 1.0), bounds=((0, 0), (300, 3)), max_nfev=2000)
        return processor_time(lambda: [fit(curve) for curve in curves]) / len(curves)


def large_fit():
    model = KineticModel(False, np.linspace(0.2, 2.5, 10), np.full(10, 1.4), Constants())
    m0 = np.full((100, 100, 50), 1000, dtype=np.float32)
    noise = np.random.default_rng(0).standard_normal((*m0.shape, 10), dtype=np.float32)
    fit_transit_time(noise + np.float32(6e4 * model.in_tissue(1.2, 0.78)), m0, model, m0 > 0)


def transit_fit(folder):
    yield "memory for 500,000 voxels at 10 delays (GB)", peak_memory(large_fit), "≤", 1
    deltam, m0, mask = phantom_curves()
    ours = processor_time(lambda: fit_transit_time(deltam, m0, PHANTOM, mask, (3.5, 3.5, 4)), 3) / mask.sum()
    yield "voxels a second over those of scipy's curve_fit", scipy_seconds_per_voxel(deltam, m0, mask) / ours, "≥", 600


def write_halves(source, root):
    """The odd and the even passes through the delays as two subjects, each with any M0 volumes."""
    (run,) = find_runs(source)
    image = nib.load(run.asl_file)
    sidecar = json.loads((source / "sub-01/perf/sub-01_asl.json").read_text())
    pairs = pair_volumes(run.acquisition)
    groups = run.acquisition.groups[pairs[:, 0]]
    passes = np.array([np.sum(groups[:index] == group) for index, group in enumerate(groups)])
    for half in (0, 1):
        volumes = np.union1d(pairs[passes % 2 == half], np.flatnonzero(run.acquisition.is_type("m0scan")))
        folder = root / f"sub-{half}/perf"
        folder.mkdir(parents=True)
        nib.Nifti1Image(image.get_fdata(dtype=np.float32)[..., volumes], image.affine).to_filename(
            folder / f"sub-{half}_asl.nii"
        )
        keys = sidecar | {"PostLabelingDelay": np.take(sidecar["PostLabelingDelay"], volumes).tolist()}
        (folder / f"sub-{half}_asl.json").write_text(json.dumps(keys | {"TotalAcquiredPairs": len(pairs) // 2}))
        types = np.take(run.acquisition.volume_types, volumes)
        (folder / f"sub-{half}_aslcontext.tsv").write_text("\n".join(["volume_type", *types, ""]))
    (root / "dataset_description.json").write_text(json.dumps({"Name": "halves", "BIDSVersion": "1.10.0"}))


def compare_halves(output):
    """In the half of the brain with more label: the SD of the difference in CBF, and the per cent within ±1.96 SD."""

    kind = "" if any(output.glob("sub-0/perf/sub-0_cbf.nii.gz")) else "desc-normalized_"

    def both(name):
        files = [output / f"sub-{half}/perf/sub-{half}_{name}.nii.gz" for half in (0, 1)]
        return np.array([nib.load(file).get_fdata() for file in files])

    brain = both("desc-brain_mask").all(axis=0)
    label = both("deltam").mean(axis=(0, 4))
    bright = brain & (label > np.median(label[brain]))
    difference = np.subtract(*both(f"{kind}cbf"))[bright]
    return difference.std(), 100 * np.mean(np.abs(difference) < 1.96 * np.hypot(*both(f"{kind}stat-sd_cbf"))[bright])


def split_half(folder):
    for name, limit in REPEATED_SCANS.items():
        write_halves(shared(f"real/{name}"), folder / name)
        python("-m", "aslflow", folder / name, folder / f"{name}-out", "participant")
        deviation, covered = compare_halves(folder / f"{name}-out")
        yield f"{name}: SD of CBF between halves", deviation, "≤", limit
        yield f"{name}: differences within ±1.96 SD (%)", covered, "≥", 93
        yield f"{name}: the same", covered, "≤", 97


def _kinetics(time, duration, att, rate):
    """The kinetic curve of PCASL for unit flow, in per cent of M0."""
    arrived = np.exp(-rate * np.maximum(time - duration - att, 0)) - np.exp(-rate * np.maximum(time - att, 0))
    return 100 * 2 * 0.85 / 0.9 / 6000 * np.exp(-att / 1.65) * arrived / rate


def _look_locker(time, cbf, att):
    rate = 1 / 1.3 + cbf / 5400
    signal, lost, kept = cbf * _kinetics(time, 1.8, att, rate), 0.0, np.exp(-0.3 * rate)
    for phase in range(len(time)):
        signal[phase] -= lost
        lost = (lost + 0.1808 * signal[phase]) * kept
    return signal


def _time_encoded(time, cbf, att):
    return cbf * _kinetics(time, 0.4, att, 1 / 1.3 + cbf / 5400)


def _several_echoes(time, cbf, att, tex):
    rate, leaving, decay = 1 / 1.3 + cbf / 5400, 1 / 1.65 + 1 / tex, 1 / 0.165 + 1 / tex
    blood = _kinetics(time, 1.0, att, leaving)
    tissue = (_kinetics(time, 1.0, att, rate) - blood) / (tex * (leaving - rate))
    in_tissue, in_blood = np.exp(-ECHOES / 0.085), np.exp(-decay * ECHOES)
    return cbf * (blood * in_blood + tissue * in_tissue + blood * (in_tissue - in_blood) / (tex * (decay - 1 / 0.085)))


ECHOES = np.tile([0.014, 0.042, 0.07, 0.11, 0.16, 0.22], 5)
# Each sequence's model, and the same as a user would write it for scipy.
SEQUENCES = {
    "Look-Locker": (
        LookLockerSignal(False, 0.2 + 0.3 * np.arange(8), np.full(8, 1.8), Constants(), flip_angle=35),
        _look_locker,
    ),
    "time-encoded": (KineticModel(False, 0.2 + 0.4 * np.arange(7), np.full(7, 0.4), Constants()), _time_encoded),
    "several echoes": (
        EchoSignal(False, np.repeat([0.2, 0.6, 1.0, 1.4, 1.9], 6), np.ones(30), Constants(), echoes=ECHOES),
        _several_echoes,
    ),
}


def _speed_over_scipy(model, signal):
    """On the phantom's brain, with the noise of its mean differences."""
    root = shared("phantoms/pcasl-multi/derivatives/truth")
    _, m0, mask = phantom_curves()
    cbf, att = (load_volume(root / f"{name}.nii.gz").data[mask, None] for name in ("cbf", "att"))
    ratio = cbf * model.in_tissue(att, 0.78) + np.random.default_rng(0).normal(0, 0.0014, (len(cbf), len(model.times)))
    deltam = unmask(ratio, mask) * m0[..., None]
    curves = 100 * ratio[:: len(ratio) // 300]
    count = 3 if isinstance(model, EchoSignal) else 2
    limits = {"p0": (50, 1.0, 0.3)[:count], "bounds": ((0, 0, 0.04)[:count], (300, 2.6, 2.2)[:count])}
    with warnings.catch_warnings(action="ignore"):
        theirs = processor_time(lambda: [curve_fit(signal, model.times, y, max_nfev=5000, **limits) for y in curves])
    ours = processor_time(lambda: fit_transit_time(deltam, m0, model, mask, (3.5, 3.5, 4)), 2)
    return theirs / len(curves) / (ours / len(ratio))


def sequence_fits(folder):
    for name, (model, signal) in SEQUENCES.items():
        yield f"{name}: voxels a second over those of scipy's curve_fit", _speed_over_scipy(model, signal), "≥", 200
