"""Derivatives as other tools read them: the BIDS validator, pybids, and NIfTI's codes."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import pytest
from bids import BIDSLayout

from aslflow.cli import main
from tests.support import EXAMPLES, ROOT, TEMPLATE

STUDY = ("anatomy", "wong", "dual-flip", "ye")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """One dataset with a subject from each of several examples, analysed at both levels."""
    bids, output = tmp_path_factory.mktemp("bids"), tmp_path_factory.mktemp("out")
    for number, name in enumerate(STUDY, 1):
        for file in (EXAMPLES / name).glob("sub-01/*/*"):
            target = bids / f"sub-0{number}" / file.parent.name / file.name.replace("sub-01", f"sub-0{number}")
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(file, target)
            if target.suffix == ".json":
                target.write_text(target.read_text().replace("sub-01", f"sub-0{number}"))
    options = ["--dual-flip", "--pvc", "--output-spaces", "T1w", TEMPLATE.removeprefix("space-"), "--nprocs", "1"]
    assert main([str(bids), str(output), "participant", *options]) == 0
    assert main([str(bids), str(output), "group"]) == 0
    return output


def validator_errors(root):
    command = [Path(sys.executable).with_name("bids-validator-deno"), root, "--format", "json"]
    issues = json.loads(subprocess.run(command, capture_output=True, text=True).stdout)["issues"]["issues"]
    return [(issue["code"], issue.get("location", "")) for issue in issues if issue["severity"] == "error"]


def test_what_other_tools_read(study, tmp_path):
    """These share one analysis, which is dear, and so one test: tests are dealt out to several processes."""
    assert not validator_errors(study)
    ignored_files_have_no_bids_name(study, tmp_path)
    each_file_has_its_own_metadata(study)
    for file in study.rglob("*.nii.gz"):
        header = nib.load(file).header
        assert header["sform_code"] == header["qform_code"] == (4 if TEMPLATE in file.name else 1), file.name


def ignored_files_have_no_bids_name(study, tmp_path):
    copy = shutil.copytree(study, tmp_path / "copy", ignore=shutil.ignore_patterns(".bidsignore"))
    refused = {Path(location).name for _, location in validator_errors(copy)}
    accepted = {
        file.relative_to(copy).as_posix() for file in copy.glob("sub-*/*/sub-*.nii.gz") if file.name not in refused
    }
    assert "sub-01/anat/sub-01_desc-preproc_T1w.nii.gz" in accepted
    for name in accepted:
        (copy / name).write_bytes(b"")
    shutil.copy(study / ".bidsignore", copy)
    # Each file that BIDS has a name for is still looked at, so its damage is seen.
    assert accepted <= {location.lstrip("/") for _, location in validator_errors(copy)}


def each_file_has_its_own_metadata(study):
    layout = BIDSLayout(study, is_derivative=True, validate=False)
    files = layout.get(extension=[".nii.gz", ".tsv"])
    assert len(files) > 100
    for file in files:
        own = json.loads(Path(re.sub(r"\.(nii\.gz|tsv)$", ".json", file.path)).read_text(encoding="utf-8"))
        assert file.get_metadata() == {key: value for key, value in own.items() if value is not None}, file.filename
    queries = re.search(r"```python\n(.*?)```", (ROOT / "docs/outputs.md").read_text(), re.DOTALL)[1]
    found = {}
    exec(queries.replace('"out"', repr(str(study))), found)
    assert [len(found[name]) for name in ("native", "template", "z_maps", "combined")] == [5, 1, 3, 1]
    assert found["units"] == "z"


def test_every_column_of_the_quality_row_is_described(aslflow):
    found = aslflow(EXAMPLES / "distortion")
    columns = found.quality().keys()
    assert "distortion_shift" in columns and columns <= found.sidecar("desc-qualitycontrol_cbf").keys()
