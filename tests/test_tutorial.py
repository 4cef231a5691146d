"""The tutorial's commands, as they are printed, from DICOM files to the group's result."""

import os
import re
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np

from aslflow.simulate.experiments import DEFICIT
from tests.support import ROOT, TEMPLATE


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)


def follow_tutorial(folder):
    """Run its commands in a folder, and return what they print."""
    (folder / "scripts").symlink_to(ROOT / "scripts")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["sh", "-ec", "".join(blocks("sh"))]
    done = subprocess.run(command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_tutorial_finds_the_bad_scan_and_the_deficit(tmp_path):
    printed = follow_tutorial(tmp_path)
    shown, found = (re.sub(r"\d+\.\d+", "N", text) for text in ("".join(blocks("text")), printed))
    assert not [line for line in shown.splitlines() if line.removesuffix(" …") not in found]
    assert re.findall(r"(sub-\d+): done.*low_snr", printed) == ["sub-05"]
    (file,) = (tmp_path / "out/group-loss").glob(f"{TEMPLATE}_contrast-loss_stat-logp_statmap.nii.gz")
    image = nib.load(file)
    places = nib.affines.apply_affine(image.affine, np.argwhere(np.abs(image.get_fdata()) > -np.log10(0.05)))
    center, radius = DEFICIT
    assert len(places) > 100
    assert np.mean(np.linalg.norm(places - center, axis=1) < radius + 10) > 0.95
