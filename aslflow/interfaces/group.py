"""The group's tables, and the writing of its results."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aslflow.bids.derivatives.quality_row import QUALITY, QUALITY_COLUMNS
from aslflow.bids.derivatives.results import Result, absence, by_subject, read_rows
from aslflow.bids.derivatives.store import FORMAT_VERSION, published_extension
from aslflow.bids.derivatives.writing import copy_whole, write_json, write_table
from aslflow.interfaces.base import Inputs, Step, traits
from aslflow.methods.statistics import inference
from aslflow.planning.cohort import differences
from aslflow.record import Record

_MEASURES = [name for name in QUALITY_COLUMNS if name != "flags"]
_SWAPPED = "its flow is negative, so it is in no summary or map"


class ResultsInputs(Inputs):
    results = traits.List(traits.Instance(Result), mandatory=True, desc="the finished runs")


def _identity(result: Result) -> dict[str, Any]:
    return {"participant_id": f"sub-{result.subject}", "name": result.stem.name}


def _summary(subjects: Sequence[Sequence[dict[str, Any]]], column: str) -> dict[str, Any]:
    """Over subjects, each of which is the mean of its rows."""
    means = np.array([[inference.known_mean([row.get(column) for row in rows])] for rows in subjects]).reshape(-1, 1)
    (mean,), (sd,), (count,) = inference.mean_and_sd(means)
    return {"n": int(count), "mean": float(mean) if count else None, "sd": float(sd) if count > 1 else None}


class GroupTables(Step):
    """Write the quality table, its summary over subjects, and the regional tables."""

    input_spec = ResultsInputs

    def _run(self, record: Record) -> None:
        results, subjects = self.inputs.results, by_subject(self.inputs.results)
        runs = [_identity(result) | result.quality for result in results]
        qualities = [[result.quality for result in own] for own in subjects.values()]
        summary = [
            {"measure": name} | _summary(qualities, name) for name in _MEASURES if any(name in run for run in runs)
        ]
        means = [
            {"participant_id": f"sub-{label}"}
            | {row["measure"]: inference.known_mean([q.get(row["measure"]) for q in own]) for row in summary}
            for label, own in zip(subjects, qualities)
        ]
        record.add_file(QUALITY, write_table("quality.tsv", runs), None, "A row for each run")
        record.add_file(
            "desc-participants_cbf",
            write_table("subjects.tsv", means),
            None,
            "Each subject's mean over its runs",
        )
        record.add_file(
            "desc-summary_cbf", write_table("summary.tsv", summary), None, "Over subjects; sd is the sample's"
        )
        record.plots |= {"runs": runs, "summary": summary, "subjects": means}
        record.plots["left_out"] += [
            absence(result.stem.name, _SWAPPED) for result in results if "negative_cbf" in result.flags
        ]
        record.notes += differences(results)
        if doubtful := [result.stem.name for result in results if "implausible_cbf" in result.flags]:
            record.notes.append(
                f"The flow of {', '.join(doubtful)} is implausible, and is included; see --participant-label."
            )
        for atlas in sorted({name for result in results for name in result.matching(r"(atlas-[^_]+)_cbf\.tsv")}):
            self._regions(atlas, subjects, record)

    def _regions(self, atlas: str, subjects: dict[str, list[Result]], record: Record) -> None:
        rows, regions = [], dict[tuple[Any, Any], dict[str, list[dict[str, Any]]]]()
        for result in (
            result for own in subjects.values() for result in own if result.file(f"{atlas}_cbf.tsv").exists()
        ):
            for row in read_rows(result.file(f"{atlas}_cbf.tsv"), "index"):
                rows.append({"participant_id": f"sub-{result.subject}", "run": result.stem.name} | row)
                regions.setdefault((row["index"], row["name"]), {}).setdefault(result.subject, []).append(row)
        summary = [
            {"index": index, "name": name} | _summary(list(own.values()), "mean_cbf")
            for (index, name), own in regions.items()
        ]
        record.add_file(f"{atlas}_cbf", write_table(f"{atlas}.tsv", rows), None, "A row for each run and region")
        record.add_file(
            f"{atlas}_desc-summary_cbf",
            write_table(f"{atlas}_summary.tsv", summary),
            None,
            "Regional CBF over subjects",
        )


class _PublishInputs(Inputs):
    output_dir = traits.Str(mandatory=True, desc="the derivative dataset")


class PublishGroup(Step):
    """Write `group/` and `group.html`, in place of all that was there."""

    input_spec = _PublishInputs

    def _run(self, record: Record) -> None:
        from aslflow.reports.group_page import write_group_page

        root = Path(self.inputs.output_dir)
        left_out = write_table("left_out.tsv", record.plots["left_out"], ("participant_id", "name", "reason"))
        record.add_file("desc-leftout_participants", left_out, None, "Who was left out, and why")
        page, staged = write_group_page(Path("group.html"), record), root / ".partial-group"
        shutil.rmtree(staged, ignore_errors=True)
        for name, entry in record.files.items():
            copy_whole(entry["path"], staged / (name + published_extension(entry["path"])))
            sidecar = {key: value for key, value in entry.items() if key[0].isupper()}
            write_json(staged / f"{name}.json", sidecar | {"Warnings": record.notes, "FormatVersion": FORMAT_VERSION})
        shutil.rmtree(root / "group", ignore_errors=True)
        os.rename(staged, root / "group")
        copy_whole(page, root / "group.html")
