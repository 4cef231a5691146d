"""Writing simulated scans as a BIDS dataset, with their truth under `derivatives/truth`."""

import gzip
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from aslflow.bids.derivatives.writing import write_columns, write_json, write_table, write_text
from aslflow.bids.names import folder_of, parse_name
from aslflow.simulate import physics
from aslflow.simulate.head import Array, Grid, Head
from aslflow.simulate.scanner import Protocol, magnitude, mix

Blocks = Sequence[tuple[float, float]]
_STILL = (np.eye(4),)
_M0_TR = 6.0


class Dataset:
    """A dataset in the making. A `name` is a file's entities, such as `sub-01_task-tap`."""

    def __init__(self, root: Path, title: str = "Simulated ASL", seed: int = 0):
        self.root, self.generator = Path(root), np.random.default_rng(seed)
        write_json(self.root / "dataset_description.json", {"Name": title, "BIDSVersion": "1.10.0", "License": "MIT"})
        credit = "The anatomy is that of the ICBM 2009a template (Fonov et al. 2011), as nilearn ships it."
        write_text(
            self.root / "README",
            f"{title}\n\nMade by aslflow-simulate; the truth is in derivatives/truth.\n{credit}\n",
        )
        write_text(self.root / ".bidsignore", "**/perf/*_task-*\n*_physio.*\n")

    def path(self, name: str, datatype: str, ending: str) -> Path:
        """Where a file goes."""
        folder = self.root / folder_of(parse_name(f"{name}_x").entities, datatype)
        folder.mkdir(parents=True, exist_ok=True)
        return folder / f"{name}_{ending}"

    def image(self, name: str, datatype: str, suffix: str, data: Array, grid: Grid, sidecar: Mapping[str, Any]) -> None:
        """An image as scaled integers, as scanners store them, and its sidecar."""
        save_scaled(
            self.path(name, datatype, f"{suffix}.nii.gz"), data, grid, seconds=sidecar.get("RepetitionTime", 1.0)
        )
        write_json(self.path(name, datatype, f"{suffix}.json"), sidecar)

    def series(self, name: str, data: Array, grid: Grid, sidecar: Mapping[str, Any], types: Sequence[str]) -> None:
        """An ASL series and its context."""
        self.image(name, "perf", "asl", data, grid, sidecar)
        write_columns(self.path(name, "perf", "aslcontext.tsv"), {"volume_type": types})

    def asl(
        self,
        name: str,
        head: Head,
        grid: Grid,
        protocol: Protocol,
        m0: str = "Separate",
        noise: float = 1.0,
        poses: Sequence[Array] = _STILL,
        **keys: Any,
    ) -> None:
        """A resting run, with the M0 of that `M0Type`; `keys` are added to its sidecar."""
        images = mix(head, grid, protocol.signals(head, grid.shape[2]), poses)
        self.run(name, magnitude(images, noise, self.generator), head, grid, protocol, m0, noise, poses[0], keys)

    def task(
        self,
        name: str,
        head: Head,
        grid: Grid,
        protocol: Protocol,
        blocks: Blocks,
        m0: str = "Separate",
        noise: float = 1.0,
        undershoot: float = 0.15,
        **keys: Any,
    ) -> None:
        """A run with a stimulus, drift, and noise that lingers."""
        flow, bold = (physics.response(blocks, t, 5.5, undershoot) for t in (protocol.flow_times(), protocol.times))
        phase = protocol.times / protocol.times[-1]
        gain = (1 + head.each("bold_gain")[:, None, None] * bold) * (1 + 0.01 * phase + 0.004 * np.sin(5 * phase))
        images = mix(head, grid, protocol.signals(head, grid.shape[2], flow) * gain, _STILL)
        self.run(
            name,
            magnitude(images, noise, self.generator, memory=0.6),
            head,
            grid,
            protocol,
            m0,
            noise,
            _STILL[0],
            keys,
        )
        self.events(self.path(name, "perf", "events.tsv"), blocks)

    def run(
        self,
        name: str,
        images: Array,
        head: Head,
        grid: Grid,
        protocol: Protocol,
        m0: str,
        noise: float,
        position: Array,
        keys: Mapping[str, Any],
    ) -> None:
        """Write a series that is already imaged, its M0 and its truth."""
        sidecar, types = protocol.sidecar(grid) | {"M0Type": m0}, protocol.types
        recovered = physics.static_tissue(
            head, 0.0, np.array([[_M0_TR if m0 == "Separate" else protocol.repetition_time]])
        )
        relaxed = magnitude(mix(head, grid, recovered, [position]), noise, self.generator)
        if m0 == "Separate":
            self.m0_scan(name, relaxed, grid, {"RepetitionTimePreparation": _M0_TR})
        elif m0 == "Included":
            images, types = np.concatenate([relaxed, images], axis=3), ["m0scan", *types]
            per_volume = ("PostLabelingDelay", "LabelingDuration", "VascularCrushingVENC")
            sidecar |= {key: [0, *sidecar[key]] for key in per_volume if isinstance(sidecar.get(key), list)}
        elif m0 == "Estimate":
            sidecar["M0Estimate"] = head.compartments[0].m0 / physics.PARTITION
        self.series(name, images, grid, sidecar | dict(keys), types)
        self.truth(name, head, grid, position)

    def m0_scan(self, name: str, images: Array, grid: Grid, keys: Mapping[str, Any]) -> None:
        """An M0 scan for the run of that name."""
        target = self.path(name, "perf", "asl.nii.gz").relative_to(self.root).as_posix()
        self.image(
            name,
            "perf",
            "m0scan",
            images,
            grid,
            {"EchoTime": 0.012, "IntendedFor": f"bids::{target}", **keys},
        )

    def t1w(self, name: str, head: Head, grid: Grid, position: Array = _STILL[0], noise: float = 15.0) -> None:
        """A T1w of the whole head, with a coil's shading."""
        x, y, z = np.meshgrid(*(np.linspace(-1, 1, size) for size in grid.shape), indexing="ij", sparse=True)
        clean = head.fractions(grid, position) @ head.each("t1w") * (1 + 0.1 * x + 0.08 * y - 0.1 * z**2)
        noisy = magnitude(clean[..., None], noise, self.generator)[..., 0] * (clean > 1)
        self.image(name, "anat", "T1w", np.round(noisy / 8), grid, {"MagneticFieldStrength": 3})

    def events(self, path: Path, blocks: Blocks) -> None:
        """An events file of one condition."""
        write_table(path, [{"onset": onset, "duration": length, "trial_type": "stimulus"} for onset, length in blocks])

    def recording(self, task: str, values: Array, rate: float, start: float) -> None:
        """A laser-Doppler recording at the dataset's root."""
        stem = self.root / f"task-{task}_recording-ldf_physio"
        Path(f"{stem}.tsv.gz").write_bytes(gzip.compress("".join(f"{v:.4f}\n" for v in values).encode(), mtime=0))
        write_json(f"{stem}.json", {"SamplingFrequency": rate, "StartTime": start, "Columns": ["ldf"]})

    def truth(self, name: str, head: Head, grid: Grid, position: Array = _STILL[0]) -> None:
        """The true CBF and transit time, and the share of each tissue and region, on the run's grid."""
        fractions, flow = head.fractions(grid, position), head.each("cbf")
        maps = {
            "cbf": fractions @ flow,
            "att": fractions @ (flow * head.each("att")) / np.maximum(fractions @ flow, 1e-6),
        }
        for column in ("tissue", "region"):
            maps |= {
                f"label-{label}_probseg": fractions @ (head.each(column) == label)
                for label in set(head.each(column)) - {"", "scalp"}
            }
        for ending, volume in maps.items():
            save_scaled(self.root / "derivatives" / "truth" / f"{name}_{ending}.nii.gz", volume, grid, 0.002)


def save_scaled(path: Path, data: Array, grid: Grid, finest: float = 0.05, seconds: float = 1.0) -> None:
    """Write an image as 16-bit integers, in steps no finer than `finest`; `seconds` is the time between volumes."""
    data = data[..., 0] if data.shape[3:] == (1,) else data
    step = 1.0 if np.array_equal(data, data.round()) and data.max() < 32000 else max(finest, np.abs(data).max() / 32000)
    image = nib.Nifti1Image(np.round(data / step).astype(np.int16), grid.affine)
    image.header.set_slope_inter(step, 0)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = seconds
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(gzip.compress(image.to_bytes(), 4, mtime=0))
