"""The group's page, in a real browser."""

import base64
import io

import numpy as np
from PIL import Image

from tests.group.study import LABELS
from tests.support import table
from tests.test_reports import MARKUP, opened


def scans(page):
    return page.evaluate("[...document.querySelectorAll('.card')].map(card => card.dataset.name)")


def test_bad_scans_are_sorted_split_ticked_and_excluded(study, group):
    site = f"</script>{MARKUP}"
    study.participants(site=[site, "B", "B"])
    flows = {"sub-1_ses-a": 55, "sub-1_ses-a_acq-x": 9, "sub-2_ses-a": 48, "sub-2_ses-b": 51, "sub-3_ses-b": 102}
    for name, flow in flows.items():
        study.run(name, flow, measures={"novel": "n/a" if flow == 48 else 1 / flow})
    study.run("sub-4_ses-a")
    group("--exclude", study.table("earlier.tsv", ("participant_id", "reason"), ("sub-4", "withdrew")))
    with opened(study.out / "group.html") as page:
        page.select_option("#sort", "mean_brain_cbf")
        assert [flows[name] for name in scans(page)] == [9, 48, 51, 55, 102]
        page.click("#runs th:has-text('novel')")
        assert [flows[name] for name in scans(page)] == [102, 55, 51, 9, 48]
        page.check("#descending")
        assert [flows[name] for name in scans(page)] == [9, 51, 55, 102, 48]
        assert page.get_attribute(".card >> nth=1 >> a >> nth=0", "href") == "sub-2.html"
        for column, levels in (("site", [f"{site}: median 32, 2 runs", "B: median 51, 3 runs"]), ("session", None)):
            page.select_option("#split", column)
            shown = page.locator("svg[data-measure=mean_brain_cbf] .level").all_text_contents()
            assert shown == (levels or ["a: median 48, 3 runs", "b: median 76.5, 2 runs"])
        for name in ("sub-1_ses-a", "sub-3_ses-b"):
            page.check(f"[aria-label='Exclude {name}']")
        page.fill("[aria-label='Reason to exclude sub-3_ses-b']", "=too\thigh")
        with page.expect_download() as download:
            page.click("#save")
        download.value.save_as(study.root / "saved.tsv")
    assert [row["reason"] for row in table(study.root / "saved.tsv")] == ["withdrew", "n/a", "'=too high"]
    group("--exclude", study.root / "saved.tsv")
    assert sorted(study.included()) == ["sub-1_ses-a_acq-x", "sub-2_ses-a", "sub-2_ses-b"]


def test_thumbnails_share_one_scale_that_shows_negative_flow_on_its_side(study, group):
    study.run("sub-1", 25)
    study.run("sub-2", 75)
    study.run("sub-3", np.where(LABELS < 3, -25, 75))
    with opened(group().root / "group.html") as page:
        sources = page.evaluate("[...document.querySelectorAll('.card img')].map(image => image.src)")
    low, high, mixed = (np.array(Image.open(io.BytesIO(base64.b64decode(s.split(",")[1]))), dtype=int) for s in sources)
    left, right = (40, 155), (40, 185)
    assert high[left].sum() > low[left].sum() + 100 and np.abs(mixed[right] - high[right]).max() < 15
    assert mixed[left][2] > mixed[left][0] + 80


def test_each_test_shows_its_design_maps_regions_and_methods(study, group):
    study.crossover(regions=True)
    options = ("--group-contrast", "rise=drug-placebo", "--group-fwhm", 8, "--group-inference", "cluster")
    with opened(group("--group-formula", "session", *options).root / "group.html") as page:
        test = page.locator("section.test").first
        assert "session[drug] − session[placebo]; within 8 subjects" in test.locator("h2").inner_text()
        assert [image.get_attribute("alt") for image in test.locator("img").all()] == ["Design matrix", "Effect", "z"]
        assert test.locator("tr.significant td:first-child").all_inner_texts() == ["left back"]
        methods = test.locator(".methods").inner_text()
    assert all(words in methods for words in ("all 128 distinct sign flips", "8 mm FWHM", "(Bullmore et al. 1999)"))
    assert "@article{bullmore1999" in (study.out / "group/desc-references_group.bib").read_text()
