"""The subject page's viewer, histogram, carpet and timing, in a real browser."""

import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image
from pytest import approx

from aslflow.reports import page_size, timing
from aslflow.reports.carpet import carpet_bands
from aslflow.reports.charts import Chart, save_charts
from aslflow.reports.colors import color_table
from aslflow.reports.subject_page import write_subject_page
from tests.support import AFFINE, EXAMPLES, PLAIN_CBF, ROOT, ball, plain_run, save
from tests.test_reports import opened

AXIAL = ".plane[data-axis='2']"


def click(page, across, down, plane=AXIAL):
    """Click at these shares of a plane's picture, and return the viewer's reading."""
    box = page.locator(f"{plane} canvas").bounding_box()
    page.click(f"{plane} canvas", position={"x": across * box["width"], "y": down * box["height"]})
    return page.inner_text(".viewer output")


def pixel(page, across, down):
    script = "(c, [x, y]) => [...c.getContext('2d').getImageData(x * c.width, y * c.height, 1, 1).data]"
    return page.locator(f"{AXIAL} canvas").evaluate(script, [across, down])


@pytest.mark.parametrize("flipped", [False, True])
def test_the_viewer_shows_each_voxel_in_its_place_and_negative_flow_in_blue(aslflow, tmp_path, flipped):
    x, y, z = np.indices(ball().shape)
    share = np.where((x < 12) & (y >= 14), -0.2, np.where(z > 7, 1.0, 0.5))
    series = np.stack([0.9 * ball(), (0.9 - 0.01 * share) * ball()] * 2, axis=3)
    stem = plain_run(tmp_path / "bids", data=series)
    if flipped:
        for ending, data in (("asl", series), ("m0scan", ball())):
            save(f"{stem}_{ending}.nii.gz", data[::-1], np.diag([-1, 1, 1, 1]) @ AFFINE)
    found = aslflow(tmp_path / "bids", "--no-realign")
    with opened(found.root / "sub-01.html") as page:
        page.wait_for_selector(".viewer[data-ready]")
        readings = [click(page, *place).split()[2] for place in ((0.3, 0.3), (0.7, 0.3), (0.3, 0.7))]
        assert list(map(float, readings)) == approx(PLAIN_CBF * np.array([-0.2, 0.5, 0.5]), abs=2)
        negative, positive = pixel(page, 0.3, 0.3), pixel(page, 0.7, 0.3)
        assert negative[2] > negative[0] + 80 and positive[0] > positive[2]
        click(page, 0.55, 0.55)
        start = int(page.input_value(f"{AXIAL} input"))
        page.keyboard.press("ArrowUp")
        page.mouse.wheel(0, -100)
        page.wait_for_function(f'document.querySelector("{AXIAL} input").value == {start + 2}')
        assert float(page.inner_text(".viewer output").split()[2]) == approx(PLAIN_CBF, abs=3)
        page.fill(f"{AXIAL} input", "0")
        assert "outside the mask" in page.inner_text(".viewer output")
        negative_share = 100 * np.mean(found.map("cbf")[found.map("desc-brain_mask") > 0] < 0)
        assert (
            f"{negative_share:.1f}% of the voxels are negative" in page.inner_text(".histogram") and negative_share > 20
        )


def test_transit_time_timing_and_carpet(aslflow):
    found = aslflow(EXAMPLES / "multi-delay")
    words = "a labelling duration of 1.4 s; post-labelling delays of 0.25, 0.6, 0.95, 1.3, 1.65 and 2 s"
    with opened(found.root / "sub-01.html") as page:
        page.wait_for_selector(".viewer[data-ready]")
        flow = pixel(page, 0.5, 0.3)
        page.check("text=Transit time >> input")
        assert pixel(page, 0.5, 0.3) != flow and page.inner_text(".bar:visible").split()[-1] == "3"
        late, usual = (float(click(page, across, 0.58).split()[-2]) for across in (0.2, 0.8))
        assert late - usual == approx(0.8, abs=0.35)
        assert words in page.inner_text(".timing") and page.locator("img[alt^=Carpet]").count() == 1
    assert words in found.file("methods.md").read_text()


def test_the_scale_does_not_follow_the_data(aslflow, tmp_path):
    for name, label in (("sub-01", 0.896), ("sub-02", 0.892)):
        plain_run(tmp_path / "bids", name, data=ball()[..., None] * [0.9, label, 0.9, label])
    root = aslflow(tmp_path / "bids").root
    low, high = (np.array(Image.open(next(root.glob(f"{name}/figures/*_cbf.jpg")))) for name in ("sub-01", "sub-02"))
    assert high[:, :1000].mean() > 1.2 * low[:, :1000].mean() and np.array_equal(low[:, 1040:], high[:, 1040:])


def test_a_bad_pair_is_a_stripe_in_the_slices_that_it_spoils():
    differences = np.ones((6, 6, 10, 5))
    differences[:, :, 8:, 3] = -4
    tissues = 1 + (np.indices((6, 6, 10))[0] > 2)
    bands = carpet_bands(differences, np.ones((6, 6, 10), dtype=bool), tissues, np.eye(4))
    assert list(bands) == ["grey", "white"]
    for band in bands.values():
        assert band[:6, 3] == approx(-4 / 0.8) and band[9:, 3] == approx(1 / 0.8) and band[:, 2] == approx(1 / 0.8)


@pytest.mark.parametrize(
    "kind, delays, durations, words, readout",
    [
        ("PASL", [1.8], [0.7], "an inversion time of 1.8 s; a bolus duration of 0.7 s; a repetition time of 4 s", 1.8),
        (
            "PASL",
            [0.2 * n for n in range(1, 13)],
            [None] * 12,
            "12 inversion times from 0.2 to 2.4 s; no bolus cut-off",
            0.2,
        ),
        ("CASL", [0.5], [2], "a labelling duration of 2 s; a post-labelling delay of 0.5 s", 2.5),
    ],
)
def test_timing_counts_from_the_right_moment(kind, delays, durations, words, readout):
    acquisition = {
        "ArterialSpinLabelingType": kind,
        "MagneticFieldStrength": 3,
        "PostLabelingDelay": delays,
        "LabelingDuration": durations,
        "VascularCrushing": [False] * len(delays),
        "BackgroundSuppression": True,
        "SliceTimingCorrected": True,
    }
    entry = {"Acquisition": acquisition, "Readout": {"RepetitionTime": [4.0], "LastSliceTime": 0.6}}
    assert words in timing.sentence(entry) and "the last 0.6 s after the first" in timing.sentence(entry)
    assert timing.diagram(entry).bars[0].readout == readout


def test_a_page_that_would_be_too_large_gets_coarser_pictures_and_keeps_them_all(aslflow, monkeypatch):
    path = aslflow(EXAMPLES / "pcasl").root / "sub-01.html"
    pictures, limit = path.read_text().count("<img"), path.stat().st_size // 3
    monkeypatch.setattr(page_size, "MOST_BYTES", limit)
    monkeypatch.setattr(page_size, "MOST_VIEWER_VOXELS", 5000)
    write_subject_page(path.parent, "01")
    with opened(path) as page:
        page.wait_for_selector(".viewer[data-ready]")
        assert path.stat().st_size <= limit and page.locator("img").count() == pictures
        assert "only some of the voxels" in page.inner_text(".viewer") and "made coarser" in page.inner_text("body")


def test_results_of_the_first_release_get_the_viewer(tmp_path):
    shutil.copytree(ROOT / "tests/data/format-1", tmp_path / "out")
    write_subject_page(tmp_path / "out", "01")
    with opened(tmp_path / "out/sub-01.html") as page:
        page.wait_for_selector(".viewer[data-ready]")
        assert "mL/100g/min" in click(page, 0.5, 0.5)


def test_a_table_that_was_removed_does_not_cost_the_page(aslflow):
    root = aslflow(EXAMPLES / "kim").root
    next(root.glob("sub-01/perf/*_clusters.tsv")).unlink()
    write_subject_page(root, "01")
    assert "Flow activation: stimulus" in (root / "sub-01.html").read_text()


def test_a_chart_places_its_points_by_its_ticks_keeps_spikes_and_leaves_text_as_text(tmp_path):
    values = np.zeros(30_000)
    values[12_345] = 10
    values[20_000:21_000] = np.nan
    chart = Chart("<b>volume\x01", "y", counts=True)
    chart.line(np.arange(30_000), values, "red")
    root = ElementTree.parse(save_charts(str(tmp_path / "chart"), [chart])).getroot()
    texts = {text.text: (float(text.get("x")), float(text.get("y"))) for text in root.iterfind(".//{*}text")}
    steps = root.find("{*}path").get("d")
    x, y = min(((float(x), float(y)) for x, y in re.findall(r"[ML]([\d.]+) ([\d.]+)", steps)), key=lambda p: p[1])
    assert x == approx(np.interp(12_345, [10_000, 15_000], [texts["10000"][0], texts["15000"][0]]), abs=1.5)
    assert y == approx(texts["10"][1], abs=5) and "<b>volume " in texts
    assert steps.count("M") == 2 and len(steps) < 20_000


@pytest.mark.parametrize(
    "name", ["inferno", "viridis", "cividis", "coolwarm", "RdBu_r", "bone", "gray", "autumn", "hot"]
)
def test_colour_maps_are_matplotlibs(name):
    assert color_table(name) == approx(255 * colormaps[name](np.arange(256))[:, :3], abs=26)
