"""The group level: its cost for a large study, and its false findings."""

import shutil
import time

import numpy as np
from playwright.sync_api import sync_playwright

from aslflow.anatomy.template import AFFINE, load_template
from aslflow.bids.derivatives.writing import write_table
from aslflow.bids.images import save_image
from benchmarks.measure import ROOT, MissingData, python
from tests.group.null_cohorts import DESIGNS, false_findings

_SPACE = "MNI152NLin2009aSym"
# Of 200 cohorts, an exact test passes 8% by chance in one design of forty.
_COHORTS = 400


def _study(one, output, bids, people):
    """The results of one run as those of many people at two visits, each with its own map and field of view."""
    mask, random = load_template().mask, np.random.default_rng(0)
    x, y, z = np.indices(mask.shape)
    names = [f"sub-{number:03d}" for number in range(people)]
    for subject, session in ((subject, session) for subject in names for session in ("ses-a", "ses-b")):
        folder, run = output / subject / session / "perf", f"{subject}_{session}"
        folder.mkdir(parents=True)
        for file in one.glob("sub-01/perf/*"):
            if not (_SPACE in file.name and file.suffix == ".gz"):
                (folder / file.name.replace("sub-01", run)).symlink_to(file)
        # A tilted slab, which cuts off some of the cerebellum.
        seen = mask & (z + random.normal(0, 0.1) * (x - 49) + random.normal(0, 0.1) * (y - 58) > random.normal(12, 4))
        save_image(folder / f"{run}_space-{_SPACE}_cbf.nii.gz", random.normal(50, 8, mask.shape) * seen, AFFINE)
        save_image(folder / f"{run}_space-{_SPACE}_desc-brain_mask.nii.gz", seen, AFFINE)
        regions = [{"index": i, "name": f"region {i}", "mean_cbf": random.normal(50, 5)} for i in range(1, 101)]
        write_table(folder / f"{run}_atlas-Hundred_cbf.tsv", regions)
    rows = [{"participant_id": name, "group": "ab"[number % 2]} for number, name in enumerate(names)]
    write_table(bids / "participants.tsv", rows)


def _browser_seconds(path):
    """The time to open the page, sort its scans, split its measures and tick one."""
    if not shutil.which("chromium"):
        raise MissingData("Chromium is not installed")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        start = time.perf_counter()
        page.goto(path.as_uri())
        page.select_option("#sort", "mean_brain_cbf")
        page.select_option("#split", "session")
        page.check(".card [type=checkbox] >> nth=-1")
        return time.perf_counter() - start


def group(folder):
    python("-m", "aslflow", ROOT / "bids_examples" / "pcasl", folder / "one", "participant", "--output-spaces", _SPACE)
    costs = []
    for people in (20, 200):
        output, bids = folder / f"out-{people}", folder / f"bids-{people}"
        _study(folder / "one", output, bids, people)
        costs.append(python("-m", "aslflow", bids, output, "group", "--group-formula", "group*session"))
    yield "time for 200 people at two visits over that for 20", costs[1].seconds / costs[0].seconds, "≤", 11
    yield "memory for those 200 (GB)", costs[1].gigabytes, "≤", 2
    yield "their page (MB)", (output / "group.html").stat().st_size / 1e6, "≤", 15
    browsing = [_browser_seconds(folder / f"out-{people}" / "group.html") for people in (20, 200)]
    yield "time to open, sort, split and tick it, over that for 20", browsing[1] / browsing[0], "≤", 11


def null_cohorts(folder):
    for design in DESIGNS:
        for inference in ("voxel", "cluster", "tfce", "regions"):
            name = f"{design}, {inference}: of {_COHORTS} cohorts, those with a finding (%)"
            yield name, false_findings(design, inference, _COHORTS), "≤", 8
