"""Reading results with other code than wrote them, and small datasets to spoil."""

import csv
import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "bids_examples"
SHARED = Path(os.environ.get("ASLFLOW_TEST_DATA", ROOT.parent / "shared" / "data"))
TEMPLATE = "space-MNI152NLin2009aSym"


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the test data {name} are not in {SHARED}; set ASLFLOW_TEST_DATA")
    return SHARED / name


def load(path):
    return nib.load(path).get_fdata()


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def dice(first, second):
    return 2 * np.sum(first & second) / (first.sum() + second.sum())


def table(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))


def truth(root, name):
    return load(Path(root) / "derivatives" / "truth" / f"{name}.nii.gz")


def copy_example(name, tmp_path):
    return Path(shutil.copytree(EXAMPLES / name, tmp_path / "bids"))


@dataclass
class Derivatives:
    root: Path
    said: str = ""

    def files(self, ending):
        return sorted(self.root.glob(f"**/*{ending}"))

    def file(self, ending, run="sub-01"):
        (found,) = (path for path in self.root.rglob(f"{run}_{ending}") if path.parent.name != "anat")
        return found

    def map(self, name, run="sub-01"):
        return load(self.file(f"{name}.nii.gz", run))

    def sidecar(self, name="cbf", run="sub-01"):
        return json.loads(self.file(f"{name}.json", run).read_text(encoding="utf-8"))

    def quality(self, run="sub-01"):
        (row,) = table(self.file("desc-qualitycontrol_cbf.tsv", run))
        numbers = {key: float(cell.replace("n/a", "nan")) for key, cell in row.items() if key != "flags"}
        return numbers | {"flags": set(row["flags"].split(",")) - {"n/a"}}


# The consensus formula's flow for a ΔM/M0 of 1% under these keys.
PLAIN_CBF = 86.30
PLAIN = {
    "ArterialSpinLabelingType": "PCASL",
    "PostLabelingDelay": 1.8,
    "LabelingDuration": 1.8,
    "MagneticFieldStrength": 3,
    "MRAcquisitionType": "3D",
    "BackgroundSuppression": False,
    "M0Type": "Separate",
    "RepetitionTimePreparation": 4.0,
}
AFFINE = np.array([[6.0, 0, 0, -69], [0, 6, 0, -81], [0, 0, 8, -44], [0, 0, 0, 1]])


def ball(shape=(24, 28, 12)):
    """A head of one tissue, with texture enough to register, and an M0 of about 1000."""
    x, y, z = np.meshgrid(*(np.linspace(-1.3, 1.3, size) for size in shape), indexing="ij")
    return 1000 * (x**2 + y**2 + z**2 < 1) * (1 + 0.04 * np.sin(5 * x + 1) * np.cos(4 * y + z))


def series_of(types, m0=None):
    levels = {"control": 0.9, "label": 0.89, "m0scan": 1 - np.exp(-4 / 1.3), "deltam": 0.01, "cbf": 0.05}
    return np.stack([(ball() if m0 is None else m0) * levels.get(kind, 0.3) for kind in types], axis=3)


def save(path, data, affine=AFFINE):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(np.asarray(data, dtype=np.float32), affine).to_filename(path)
    return Path(path)


def plain_run(root, name="sub-01", types=("control", "label") * 2, data=None, **changes):
    """A run whose CBF is `PLAIN_CBF`; a change to None removes a key. Returns its files' stem."""
    parts = name.split("_")
    stem = Path(root, *(part for part in parts if part[:4] in ("sub-", "ses-")), "perf", name)
    save(f"{stem}_asl.nii.gz", series_of(types) if data is None else data)
    keys = {key: value for key, value in (PLAIN | changes).items() if value is not None}
    Path(f"{stem}_asl.json").write_text(json.dumps(keys, indent=1))
    Path(f"{stem}_aslcontext.tsv").write_text("\n".join(["volume_type", *types, ""]))
    if keys.get("M0Type") == "Separate":
        save(f"{stem}_m0scan.nii.gz", ball())
        target = f"bids::{stem.relative_to(root)}_asl.nii.gz"
        Path(f"{stem}_m0scan.json").write_text(json.dumps({"RepetitionTimePreparation": 30, "IntendedFor": target}))
    return stem


def edit(path, **changes):
    keys = json.loads(Path(path).read_text()) | changes
    Path(path).write_text(json.dumps({key: value for key, value in keys.items() if value is not None}))


def plain_cbf(derivatives, run="sub-01"):
    return derivatives.map("cbf", run)[derivatives.map("desc-brain_mask", run) > 0].mean()
