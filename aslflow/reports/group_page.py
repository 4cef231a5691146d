"""The group's page: for finding bad scans, and for reading each test."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aslflow.bids.derivatives.results import Absence, Result, by_subject, measure_names
from aslflow.bids.inputs.selection import identity_columns
from aslflow.doubts import explained_flags
from aslflow.methods.quality.measures import far_from_others
from aslflow.methods.statistics.inference import ALPHA
from aslflow.planning.cohort import Cohort
from aslflow.planning.group_tests import Finding
from aslflow.record import Record
from aslflow.reports import citations, group_figures, group_methods
from aslflow.reports.group_summary import level_summary, subject_means, summary
from aslflow.reports.pages import MEASURES, write_page

# What a paper's first table reports.
_HEADLINE = ("gm_att", "mean_gm_cbf", "mean_wm_cbf", "mean_brain_cbf")
# A column of numbers with more values than this is split into thirds.
_MOST_LEVELS = 12
# The regions that a test shows before the rest are folded away.
_REGIONS_SHOWN = 12


def write_group_page(
    path: Path, cohort: Cohort, findings: Sequence[Finding], left_out: Sequence[Absence], record: Record
) -> str:
    """Write the page. `record` has the group's maps, warnings and problems; figures go to the working folder."""
    results = cohort.results
    measures = _measures(results)
    thumbnails, scales = group_figures.thumbnails(results)
    headline = [measure for measure in measures if measure["key"] in _HEADLINE]
    keys = [measure["key"] for measure in headline]
    means = subject_means(cohort.summarised, keys)
    tests = group_methods.by_test(findings)
    return write_page(
        path,
        "group.html",
        title=f"Group: {cohort.store.name}" if cohort.store.name else "Group",
        size=cohort.size,
        notes=record.notes,
        problems=record.problems,
        left_out=left_out,
        results=results,
        flags=[(result, explained) for result in results if (explained := _flags(result))],
        measures=measures,
        thumbnails=thumbnails,
        scales=scales,
        data=_script_data(cohort, measures),
        headline=headline,
        subjects=dict(zip(by_subject(cohort.summarised), means.tolist())),
        summary=summary(means),
        levels=level_summary(cohort, keys),
        mean_maps=list(group_figures.mean_maps(record)),
        tests=[_test(own, number, cohort, record) for number, own in enumerate(tests, 1)],
    )


def _flags(result: Result) -> list[tuple[str, str]]:
    """The quality row says which flags a run has, and its JSON why."""
    return explained_flags(result.sidecar | {"Flags": result.flags})


def _measures(results: Sequence[Result]) -> list[dict[str, Any]]:
    """Each column that has a value: its heading, its value in each run, and which runs are far from the others."""
    names = measure_names(results)
    measures = []
    for key in [*(key for key in MEASURES if key in names), *(key for key in names if key not in MEASURES)]:
        values = [result.quality.get(key) for result in results]
        if any(value is not None for value in values):
            name, units = MEASURES.get(key, (key, ""))
            described = [r.sidecar[key].get("Description") for r in results if isinstance(r.sidecar.get(key), dict)]
            measures.append(
                {
                    "key": key,
                    "heading": f"{name} ({units})" if units else name,
                    "description": described[0] if described else key,
                    "numbers": values,
                    "far": far_from_others(np.array(values, dtype=float)).tolist(),
                }
            )
    return measures


def _script_data(cohort: Cohort, measures: list[dict[str, Any]]) -> dict[str, Any]:
    """What the page's script needs to draw distributions and to write an exclusion file."""
    names = [result.name for result in cohort.results]
    identities = identity_columns([*names, *(row.name for row in cohort.exclusions)])
    return {
        "runs": names,
        "measures": measures,
        "splits": [
            [column, _levels([values.get(name) for name in names])] for column, values in cohort.columns.items()
        ],
        "columns": list(identities[names[0]]),
        "identities": {name: list(identity.values()) for name, identity in identities.items()},
        "excluded": [{"name": row.name, "exact": row.exact, "reason": row.reason} for row in cohort.exclusions],
    }


def _levels(values: Sequence[float | str | None]) -> list[str]:
    """Each run's level of a column, as text."""
    numbers = np.array([value for value in values if isinstance(value, float)])
    if len(set(numbers)) <= _MOST_LEVELS:
        return ["n/a" if value is None else value if isinstance(value, str) else f"{value:g}" for value in values]
    edges = np.percentile(numbers, [0, 100 / 3, 200 / 3, 100])
    thirds = [f"{low:.4g} to {high:.4g}" for low, high in zip(edges, edges[1:])]
    return ["n/a" if value is None else thirds[int(np.searchsorted(edges[1:3], value))] for value in values]


def _test(findings: Sequence[Finding], number: int, cohort: Cohort, record: Record) -> dict[str, Any]:
    test = findings[0].test
    methods = group_methods.paragraph(findings, cohort.settings)
    in_maps = [finding for finding in findings if finding.place.startswith("space-")]
    return {
        "title": group_methods.title(test),
        "meaning": test.meaning,
        "people": test.hypothesis.people,
        "within": test.hypothesis.stratum.within,
        "design": group_figures.design_matrix(test, f"design-{number}"),
        "maps": [(list(group_figures.contrast_maps(finding, record)), finding.rows) for finding in in_maps],
        "regions": [_intervals(finding) for finding in findings if not finding.place.startswith("space-")],
        "methods": citations.spelled_out(methods),
        "references": list(citations.cited([methods]).values()),
    }


def _intervals(finding: Finding) -> dict[str, Any]:
    """A regional test's rows, the strongest first, with each interval placed from 0 to 100 around an effect of 0."""
    rows = sorted((row for row in finding.rows if row["z"] is not None), key=lambda row: -abs(row["z"]))
    reaches = [max(-row["ci_low"], row["ci_high"]) for row in rows]
    shown = []
    for row, own in zip(rows, reaches):
        # The whole brain's measures have different units, so each is drawn on its own scale.
        reach = max(reaches) if finding.place else own
        places = [round(50 + 48 * row[key] / reach, 1) for key in ("ci_low", "effect", "ci_high")]
        name = row["name"] if finding.place else MEASURES.get(row["name"], (row["name"],))[0]
        shown.append(row | {"name": name, "places": places, "significant": row["p_fwe"] < ALPHA})
    return {
        "title": f"Regions of {finding.place.removeprefix('atlas-')}" if finding.place else "Measures",
        "units": finding.units,
        "first": shown[:_REGIONS_SHOWN],
        "rest": shown[_REGIONS_SHOWN:],
        "significant": sum(row["significant"] for row in shown),
        "untested": len(finding.rows) - len(rows),
    }
