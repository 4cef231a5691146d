"""Make the pictures of docs/flags.md and docs/tutorial.md, from simulated scans: `make pictures`. It needs Chromium."""

import json
import os
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib
import numpy as np
from playwright.sync_api import sync_playwright
from scipy import ndimage

from aslflow.bids.images import load_mask, load_volume
from aslflow.cli import main
from aslflow.reports.drawing import Mosaic
from aslflow.reports.flow_maps import scaled_layer
from aslflow.reports.scales import flow_scale
from tests.support import EXAMPLES, ROOT
from tests.test_tutorial import follow_tutorial

PICTURES = ROOT / "docs" / "pictures"
RANDOM = np.random.default_rng(0)


def change(root, suffix, values=lambda data: data, affine=lambda matrix: matrix):
    (file,) = root.glob(f"sub-01/*/sub-01_{suffix}.nii.gz")
    image = nib.load(file)
    nib.save(nib.Nifti1Image(values(image.get_fdata()).astype(np.float32), affine(image.affine)), file)


def change_label(root, values):
    """Change the differences, and leave the controls."""

    def relabeled(data):
        data[..., 1::2] = data[..., ::2] - values(data[..., ::2] - data[..., 1::2])
        return data

    change(root, "asl", relabeled)


def good(root):
    pass


def low_snr(root):
    change(root, "asl", lambda data: data + RANDOM.normal(0, 4.5, data.shape))


def negative_cbf(root):
    change_label(root, lambda label: -label)


def add_keys(root, suffix, **keys):
    file = root / f"sub-01/perf/sub-01_{suffix}.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | keys))


def suppress_background(root):
    """Unsuppressed controls would take a faulty M0's place, and mend the map."""
    change(root, "asl", lambda data: data - 0.85 * data[..., ::2].mean(axis=3, keepdims=True))
    add_keys(root, "asl", BackgroundSuppression=True, LabelingEfficiency=0.85)


def implausible_cbf(root):
    suppress_background(root)
    change(root, "m0scan", lambda data: data / 4)


def m0_mismatch(root):
    suppress_background(root)
    change(root, "m0scan", lambda data: 0.7 * data)
    add_keys(root, "m0scan", InversionTime=2.4)


def asymmetry(root):
    change_label(
        root,
        lambda label: label * np.interp(np.linspace(0, 1, len(label)), [0.47, 0.53], [1, 0.3])[:, None, None, None],
    )


def vascular(root):
    def in_arteries(label):
        arteries = ndimage.gaussian_filter(1.0 * (RANDOM.random(label.shape[:3]) < 0.008), (0.6, 0.6, 1.2))
        return label * (0.3 + 90 * arteries[..., None])

    change_label(root, in_arteries)


def coverage(root):
    for suffix in ("asl", "m0scan"):
        change(root, suffix, lambda data: data[:, :, : round(0.52 * data.shape[2])])


def motion(root):
    def moving(data):
        volumes = np.moveaxis(data, 3, 0)
        return np.stack([ndimage.shift(volume, (0, 0.35 * n, 0), order=1) for n, volume in enumerate(volumes)], axis=3)

    change(root, "asl", moving)


def registration(root):
    for suffix in ("asl", "m0scan"):
        change(root, suffix, affine=lambda matrix: matrix @ np.diag([0.8, 0.85, 1, 1]))


def segmentation(root):
    change(root, "T1w", lambda data: data[:, :, : round(0.72 * data.shape[2])])


# Each fault, and the figure of the subject's page that shows it; None is a strip of the CBF map.
FAULTS = dict.fromkeys((good, low_snr, negative_cbf, implausible_cbf, m0_mismatch, asymmetry, vascular)) | {
    coverage: "asl_template.jpg",
    motion: "asl_motion.svg",
    registration: "asl_registration.jpg",
    segmentation: "anat_t1w.jpg",
}


def draw_fault(spoil, figure, folder):
    name = spoil.__name__
    root, output = shutil.copytree(EXAMPLES / "anatomy", folder / name), folder / f"{name}-out"
    spoil(root)
    options = [] if spoil in (registration, segmentation) else ["--ignore", "t1w"]
    options += ["--output-spaces", "MNI152NLin2009aSym"] if spoil is coverage else []
    main([str(root), str(output), "participant", *options])
    flags = json.loads((output / "sub-01/perf/sub-01_cbf.json").read_text())["Flags"]
    assert not flags if spoil is good else name in flags, f"{name} gave {flags}"
    if figure:
        (drawn,) = output.glob(f"sub-01/figures/*_{figure}")
    else:
        cbf, affine = load_volume(output / "sub-01/perf/sub-01_cbf.nii.gz")
        mask = load_mask(output / "sub-01/perf/sub-01_desc-brain_mask.nii.gz")
        layer = scaled_layer(np.where(mask, cbf, np.nan), flow_scale(True, absolute=True), "CBF")
        drawn = Path(Mosaic(mask, affine, slices=7).draw(str(folder / name), [layer]))
    shutil.copy(drawn, PICTURES / f"{name}{drawn.suffix}")


@contextmanager
def browser_page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), chromium_sandbox=os.geteuid() != 0
        )
        yield browser.new_page(viewport={"width": 1100, "height": 800})


def photograph_pages(output):
    views = {
        "subject_page": ("sub-01.html", "h1", 900),
        "group_page": ("group.html", "#scans", 570),
        "group_result": ("group-loss.html", "#test-1", 640),
    }
    with browser_page() as page:
        for name, (file, heading, height) in views.items():
            page.goto((output / file).as_uri())
            top = page.locator(heading).bounding_box()["y"] - 10
            clip = {"x": 0, "y": max(top, 0), "width": 1100, "height": height}
            page.screenshot(path=PICTURES / f"{name}.jpg", clip=clip, full_page=True, quality=80)


if __name__ == "__main__":
    PICTURES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        for fault, shown in FAULTS.items():
            draw_fault(fault, shown, Path(scratch))
        follow_tutorial(Path(scratch))
        photograph_pages(Path(scratch) / "out")
