"""Single steps against the libraries that users would otherwise reach for."""

import tracemalloc
import warnings

import nibabel as nib
import numpy as np

from aslflow import interfaces
from aslflow.bids import describe_run, find_runs
from aslflow.bids.images import load_series, load_volume, save_image
from aslflow.methods import Acquisition
from aslflow.methods.motion import realignment as realign
from aslflow.methods.motion.contrasts import Contrasts
from aslflow.methods.task.paradigm import Event, Paradigm
from aslflow.simulate.head import Grid
from aslflow.simulate.scanner import Protocol
from benchmarks.measure import peak_memory, shared, timed


def realignment(folder):
    import ants

    root = shared("phantoms/pcasl-motion")
    run = find_runs(root)[0]
    image, mask = load_series(run.asl_file), load_volume(root / "derivatives/truth/mask.nii.gz").data > 0

    def ours():
        matrices = realign.estimate_motion(image.data, mask, image.zooms, Contrasts.of(run.acquisition, 24))
        realign.apply_motion(image.data, matrices, mask)
        return image.affine @ matrices @ np.linalg.inv(image.affine)

    seconds, found = timed(ours, 3)
    true, points = (
        np.load(root / "derivatives/truth/motion_affines.npy"),
        nib.affines.apply_affine(image.affine, np.argwhere(mask)),
    )
    errors = [
        np.linalg.norm(points @ d[:3, :3].T + d[:3, 3], axis=1).mean() for d in found - true @ np.linalg.inv(true[0])
    ]
    yield "mean error over the brain (mm)", np.mean(errors[1:]), "≤", 0.04
    fixed, *moving = (ants.from_numpy(image.data[..., index], spacing=tuple(image.zooms)) for index in range(0, 24, 4))
    theirs, _ = timed(lambda: [ants.registration(fixed, volume, "Rigid", outprefix=f"{folder}/") for volume in moving])
    yield "speed over that of antspyx Rigid", theirs / len(moving) / (seconds / 23), "≥", 40


def task_model(folder):
    """The interface on the series that `activation` wrote."""
    protocol = Protocol(timings=[(1.2, 1.5)] * 150, repetition_time=3)
    keys = protocol.sidecar(Grid((50, 50, 40), (2, 2, 2))) | {"M0Type": "Absent"}
    acquisition = describe_run(f"{folder}/asl.nii", keys, protocol.types).acquisition
    step = interfaces.ActivationGLM(
        in_file=f"{folder}/asl.nii", events_file=f"{folder}/events.tsv", acquisition=acquisition
    )
    return step.run(cwd=folder).outputs


def activation(folder):
    import pandas as pd
    from nilearn.glm.first_level import FirstLevelModel

    series = (
        1000
        + np.random.default_rng(0).standard_normal((50, 50, 40, 300), dtype=np.float32)
        - 8 * np.float32(np.arange(300) % 2)
    )
    file, mask = (
        save_image(folder / "asl.nii", series, np.diag([2, 2, 2, 1])),
        nib.Nifti1Image(np.ones((50, 50, 40), np.uint8), np.diag([2, 2, 2, 1])),
    )
    (folder / "events.tsv").write_text("onset\tduration\n" + "".join(f"{onset}\t40\n" for onset in range(40, 850, 80)))
    seconds, outputs = timed(lambda: task_model(str(folder)), 2)
    design = pd.read_csv(outputs.design_file, sep="\t")

    def theirs():
        model = FirstLevelModel(mask_img=mask, signal_scaling=False).fit(file, design_matrices=design)
        return [model.compute_contrast(np.eye(design.shape[1])[column], output_type="all") for column in (1, 3)]

    with warnings.catch_warnings(action="ignore"):
        yield "time over that of nilearn's FirstLevelModel", seconds / timed(theirs, 2)[0], "≤", 1
    yield "memory for 100,000 voxels by 300 volumes (GB)", peak_memory(task_model, str(folder)), "≤", 2


def _dynamic_cost(folder, count):
    types, times = ("control",) * count + ("label",) * count, tuple(0.108 * np.arange(count)) * 2
    acquisition = Acquisition(
        labeling="CASL",
        volume_types=types,
        delays=(0.0,) * len(types),
        durations=(0.078,) * len(types),
        volume_times=times,
        flip_angle=11,
    )
    series = (
        200
        + np.random.default_rng(0).standard_normal((64, 64, 1, len(types)), dtype=np.float32)
        - 6 * acquisition.is_type("label")
    )
    file, paradigm = save_image(folder / "asl.nii", series, np.eye(4)), Paradigm((Event(20.0, 8.0, "paw"),))

    def analyse():
        flow = interfaces.FastCASL(in_file=file, acquisition=acquisition, paradigm=paradigm).run(cwd=folder).outputs
        interfaces.Deconvolve(
            timeseries_file=flow.timeseries_file, kernel_file=flow.kernel_file, repetition_time=0.108
        ).run(cwd=folder)

    seconds = timed(analyse, 3)[0]
    tracemalloc.start()
    analyse()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak])


def dynamic(folder):
    growth = _dynamic_cost(folder, 5000) / _dynamic_cost(folder, 500)
    for name, value in zip(("time", "memory"), growth):
        yield (
            f"{name} for 5,000 volumes over that for 500 (n log n)",
            value,
            "≤",
            round(10 * np.log(5000) / np.log(500), 1),
        )
