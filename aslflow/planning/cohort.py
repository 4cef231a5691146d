"""Who takes part in a group's statistics, under which model, and where their runs are not alike."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from aslflow.bids.derivatives.results import Result
from aslflow.bids.inputs.participants import Participants
from aslflow.bids.text import column_key
from aslflow.errors import InputError
from aslflow.methods.expressions import as_label, split_contrast
from aslflow.methods.grid import Array
from aslflow.methods.statistics.design import GroupDesign, column_of, formula_terms, group_design
from aslflow.settings import Settings

_COMPARED_FACTS = ("Model", "Subtraction", "Transit", "SpatialPrior", "Segmentation", "M0Source")


@dataclass(frozen=True)
class GroupModel:
    """A formula with its contrasts; each subject's values of its columns; and why other subjects have none."""

    formula: str
    expressions: tuple[str, ...]
    values: dict[str, dict[str, float | str]]
    missing: dict[str, str]
    notes: list[str]

    @classmethod
    def read(cls, settings: Settings, participants_file: Path, subjects: Sequence[str]) -> "GroupModel | None":
        """The model that the settings ask for, if any; raise `InputError` for an unknown column."""
        if not settings.group_formula:
            if settings.group_contrast:
                raise InputError("--group-contrast needs --group-formula", "name the columns of participants.tsv there")
            return None
        participants = Participants(participants_file)
        names = {column_of(factor) for term in formula_terms(settings.group_formula) for factor in term}
        if unknown := sorted(name for name in names if column_key(name) not in participants.table.columns):
            remedy = f"join some of {', '.join(participants.table.columns)} with +, : or *"
            raise InputError(
                f"--group-formula names the column {unknown[0]!r}, which is unknown",
                remedy,
                participants_file,
            )
        columns = {name: participants.values(column_key(name)) for name in sorted(names)}
        model = cls(settings.group_formula, settings.group_contrast, {}, {}, participants.table.notes)
        for subject in subjects:
            row = participants.row(subject)
            cells = (
                {}
                if row is None
                else {name: cell for name, column in columns.items() if (cell := column[row]) is not None}
            )
            if row is not None and len(cells) == len(columns):
                model.values[subject] = cells
            else:
                lacking = ", ".join(name for name in columns if name not in cells)
                model.missing[subject] = (
                    "it is missing from participants.tsv"
                    if row is None
                    else f"its {lacking} is n/a in participants.tsv"
                )
        return model

    def design(self, subjects: Sequence[str]) -> GroupDesign:
        """The design for these subjects."""
        if len(subjects) < 3:
            raise InputError(
                f"too few subjects: {len(subjects)} have maps and all the values of {self.formula!r}",
                "include more",
            )
        table = {name: [self.values[subject][name] for subject in subjects] for name in self.values[subjects[0]]}
        return group_design(self.formula, table, len(subjects))  # type: ignore[arg-type]

    def contrasts(self, design: GroupDesign) -> dict[str, Array]:
        """The weights by label: those asked for, or each term by itself."""
        if self.expressions:
            return {label: design.weights(expression) for label, expression in map(split_contrast, self.expressions)}
        # A category of two levels is named by its column alone.
        names = [
            name.partition("[")[0] if name.partition("[")[0] in design.terms and ":" not in name else name
            for name in design.names
        ]
        return {as_label(name.replace(":", "By")): design.terms[name] for name in names[1:] or names}


def differences(results: Sequence[Result]) -> list[str]:
    """A warning for each fact of the acquisition or the analysis in which the runs differ."""
    facts: dict[str, dict[str, list[str]]] = {}
    for result in results:
        constants = {key: c["Value"] for key, c in result.sidecar.get("Constants", {}).items() if c["Source"] != "data"}
        own = {key: result.sidecar[key] for key in _COMPARED_FACTS if key in result.sidecar}
        for key, value in (result.sidecar.get("Acquisition", {}) | own | constants).items():
            facts.setdefault(key, {}).setdefault(json.dumps(value), []).append(result.stem.name)
    facts.pop("M0Estimate", None)
    return [
        f"The runs differ in {key}, which can pass for a difference in flow: "
        + "; ".join(
            f"{value} in {', '.join(names) if len(names) < 4 else f'{len(names)} runs'}"
            for value, names in list(values.items())[:6]
        )
        + "."
        for key, values in facts.items()
        if len(values) > 1
    ]
