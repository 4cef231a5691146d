"""The methods paragraph, from the sentences of the steps that ran, and its references."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from aslflow import __version__
from aslflow.methods.models import all_models
from aslflow.references import REFERENCES, RETIRED, Reference

_STATED = {
    "T1Blood": "T1 of blood {} s",
    "T1Tissue": "T1 of tissue {} s",
    "PartitionCoefficient": "partition coefficient {} mL/g",
    "LabelingEfficiency": "labelling efficiency {}",
}
# Code holds users' words, in which a level such as `site[@home]` cites nothing.
_CODE_OR_CITATION = re.compile(r"`(?P<code>[^`]*)`|\[(?P<keys>@[^\]]+)\]")


def paragraph(entry: Mapping[str, Any]) -> str:
    """What was done to one run, in Markdown with pandoc's citations."""
    constants = [
        text.format(f"{entry['Constants'][key]['Value']:.4g}")
        for key, text in _STATED.items()
        if key in entry["Constants"]
    ]
    closing = [f"The constants were: {', '.join(constants)}."] if constants else []
    if "R1 map" in entry["Constants"].get("TissueR1", {}).get("Value", ""):
        closing.append("The model used the measured R1 of tissue.")
    return " ".join(
        [
            f"The data were processed with aslflow {entry.get('Version', __version__)}.",
            *entry["Methods"],
            *closing,
        ]
    )


def cited(paragraphs: Sequence[str]) -> dict[str, Reference]:
    """The references that the paragraphs cite, by key."""
    of_models = {key: paper for model in all_models().values() for key, paper in model.references.items()}
    known = RETIRED | REFERENCES | of_models
    citations = [found["keys"] or "" for text in paragraphs for found in _CODE_OR_CITATION.finditer(text)]
    return {key: known[key] for key in sorted(set(re.findall(r"@(\w+)", " ".join(citations))))}


def spelled_out(text: str) -> str:
    """A paragraph as plain text, with its citations as authors and years."""

    def plain(found: re.Match[str]) -> str:
        return f"({'; '.join(paper.short for paper in cited([found[0]]).values())})" if found["keys"] else found["code"]

    return _CODE_OR_CITATION.sub(plain, text)


def bibtex(references: Mapping[str, Reference]) -> str:
    """The references as a BibTeX file."""
    return "\n".join(_bibtex_entry(key, reference) for key, reference in references.items())


def _bibtex_entry(key: str, reference: Reference) -> str:
    fields = {
        "author": reference.authors,
        # The inner braces keep a style from changing the case of "MRI" or "FAIR".
        "title": f"{{{reference.title}}}",
        "journal": reference.journal,
        "year": reference.year,
        "volume": reference.volume,
        "pages": reference.pages.replace("-", "--"),
        "doi": reference.doi,
    }
    lines = ",\n".join(f"  {name} = {{{value}}}" for name, value in fields.items() if value)
    return f"@article{{{key},\n{lines}\n}}\n"
