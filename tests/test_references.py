"""The references, and the page of public names that is generated from the docstrings."""

import re
import runpy

from aslflow.references import REFERENCES
from aslflow.reports.citations import bibtex, spelled_out
from tests.support import ROOT


def test_every_reference_can_be_looked_up():
    for key, reference in REFERENCES.items():
        assert key.endswith(str(reference.year))
        assert reference.doi or reference.volume and reference.pages, key
        assert re.fullmatch(r"(10\.\d{4}/\S+)?", reference.doi), key


def test_bibtex_has_the_place_and_no_empty_field():
    text = bibtex({key: REFERENCES[key] for key in ("buxton1998", "kim1995")})
    assert "volume = {40},\n  pages = {383--396},\n  doi = {10.1002/mrm.1910400308}\n}" in text
    assert text.endswith("pages = {293--301}\n}\n")


def test_what_release_0_1_0_cited_is_still_known():
    assert spelled_out("[@avants2011; @tustison2010]") == "(Avants et al. 2011; Tustison et al. 2010)"


def test_the_python_reference_is_current():
    page = runpy.run_path(str(ROOT / "scripts/python_reference.py"))["page"]()
    written = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert page == written, "run: python scripts/python_reference.py"
