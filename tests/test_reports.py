"""The pages, in a real browser."""

import os
import re
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from aslflow.bids.derivatives.writing import write_table
from aslflow.methods.models import all_models
from aslflow.references import REFERENCES
from aslflow.reports import plots
from aslflow.reports.drawing import Mosaic
from aslflow.reports.pages import number
from tests.support import EXAMPLES, ROOT, copy_example, plain_run, series_of, table

MARKUP = "<img src=x onerror=alert(1)>"


@contextmanager
def opened(path):
    """The page in Chromium; it may log no error, ask for nothing, and must draw every picture."""
    browser_file = (
        shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("Chromium is not installed")
    )
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_file, chromium_sandbox=os.geteuid() != 0)
        page, trouble = browser.new_context(offline=True).new_page(), []
        page.on("console", lambda message: trouble.append(message.text))
        page.on("pageerror", trouble.append)
        page.on("request", lambda request: request.url == path.as_uri() or trouble.append(request.url))
        page.goto(path.as_uri())
        yield page
        assert not trouble and page.evaluate("[...document.images].every(image => image.naturalWidth > 200)")


@pytest.mark.parametrize(
    "example, options, titles",
    [
        ("multi-delay", (), ["Transit time", "Uncertainty of blood flow", "Kinetic curve"]),
        ("ye", ("--t1-blood", 1.2), ["R1 histogram", "Tissue"]),
        (
            "wong",
            (),
            ["Design matrix", "Flow activation: stimulus", "BOLD activation: stimulus", "Response: stimulus"],
        ),
        ("dual-flip", ("--dual-flip",), ["Flow over time", "BOLD and the transfer function"]),
    ],
)
def test_a_subjects_page_draws_what_its_runs_have(aslflow, example, options, titles):
    found = aslflow(EXAMPLES / example, *options)
    with opened(found.root / "sub-01.html") as page:
        assert {"Blood flow", "Mask", "Motion", *titles} <= set(
            page.evaluate("[...document.images].map(image => image.alt)")
        )
    assert (found.root / "sub-01.html").stat().st_size < 3e6
    methods, bibliography = (found.file(f"methods.{ending}").read_text() for ending in ("md", "bib"))
    assert set(re.findall(r"@(\w+)", methods)) == set(re.findall(r"@article{(\w+)", bibliography)) != set()
    assert ("kinetic model" in methods, "T1 of blood 1.2 s" in methods) == (
        example in ("ye", "multi-delay"),
        example == "ye",
    )


def test_users_text_stays_text_and_a_failed_run_shows_its_cause(aslflow, tmp_path):
    bids = copy_example("kim", tmp_path)
    events = bids / "sub-01/perf/sub-01_task-motor_events.tsv"
    events.write_text(events.read_text().replace("stimulus", f"$\\bad{{$ {MARKUP}"))
    plain_run(bids, "sub-01_task-other", M0Type=MARKUP)
    found = aslflow(bids, status=1)
    with opened(found.root / "sub-01.html") as page:
        assert f"M0Type is '{MARKUP}'" in page.inner_text(".verdict.bad")
        assert page.locator("img[alt='Design matrix']").count() == 1


def test_the_groups_page_names_outliers_and_sorts(aslflow, tmp_path):
    levels = dict(zip("123456", (0.8902, 0.8901, 0.8975, 0.8899, 0.8880, 0.8900)))
    for subject, level in levels.items():
        plain_run(tmp_path / "bids", f"sub-{subject}", data=series_of(["control"]) / 0.9 * [0.9, level, 0.9, level])
    aslflow(tmp_path / "bids")
    with opened(aslflow(tmp_path / "bids", level="group").root / "group.html") as page:
        assert page.locator("p.hint a[href='sub-3.html']").inner_text() == "sub-3"
        for order in ("312645", "546213"):
            page.click("#runs th:has-text('Brain CBF')")
            assert page.locator("#runs tbody td:first-child").all_inner_texts() == [
                f"sub-{subject}" for subject in order
            ]


@pytest.mark.parametrize(
    "affine", [np.diag([2, 2, 2, 1]), np.diag([-2, 2, 2, 1]), np.eye(4)[[1, 2, 0, 3]] * [[-2], [2], [2], [1]]]
)
def test_the_subjects_left_is_drawn_on_the_left(affine):
    x = np.tensordot(affine[0, :3], np.indices((9, 9, 9)), axes=1)
    row = Mosaic(np.ones((9, 9, 9), dtype=bool), affine, slices=1).picture(x)[5]
    assert np.nanargmin(row) < np.nanargmax(row)


def test_no_cell_can_become_a_formula(tmp_path):
    cells = ["=1+1", "@x", "-2+3", "a\tb\nc", "-2.5", -1.0]
    assert [row["x"] for row in table(write_table(tmp_path / "t.tsv", [{"x": cell} for cell in cells]))] == [
        "'=1+1",
        "'@x",
        "'-2+3",
        "a b c",
        "-2.5",
        "-1",
    ]


@pytest.mark.parametrize(
    "value, text", [(2.346e-5, "2.35e-05"), (0.001234, "0.00123"), (999.7, "1000"), (-1e-17, "0"), (12345.6, "12346")]
)
def test_a_page_gives_three_digits_of_a_number_of_any_size(value, text):
    assert number(value) == text


def test_a_conditions_name_is_not_taken_for_a_missing_value(tmp_path):
    columns = plots._columns(write_table(tmp_path / "design.tsv", [{"pain/anger": 1.0}, {"pain/anger": None}]))
    assert list(columns) == ["pain/anger"] and np.array_equal(columns["pain/anger"], [1, np.nan], equal_nan=True)


def test_every_citation_has_its_reference():
    source = "".join(file.read_text() for file in (ROOT / "aslflow").rglob("*.py") if file.name != "references.py")
    assert set(re.findall(r"\b([a-z]+(?:19|20)\d\d)\b", source)) == set(REFERENCES).union(
        *(model.references for model in all_models().values())
    )
