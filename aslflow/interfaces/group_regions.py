"""Regional means over subjects; and the tests of each region, and of the whole brain's measures."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from aslflow.bids.derivatives.results import Absence, Result, by_subject, measure_names
from aslflow.bids.derivatives.run_maps import RegionReader, in_usual_units, units_of
from aslflow.bids.inputs.selection import identity_columns
from aslflow.errors import InputError
from aslflow.interfaces.group import SEED, TestingStep, add_table
from aslflow.methods.grid import Array
from aslflow.methods.statistics.inference import Inference, permutation_test
from aslflow.methods.statistics.summaries import known_mean
from aslflow.planning import group_tests
from aslflow.planning.cohort import Cohort
from aslflow.planning.group_tests import Finding, PlannedTest, Quantity, plan_tests
from aslflow.record import Record
from aslflow.reports.group_summary import summary

_WHOLE_BRAIN = replace(group_tests.CBF, words="the whole brain", desc="global", scalable=False, essential=False)


class _Values:
    """One column of some runs' regional tables. `regions` has the `index` and `name` of each."""

    def __init__(self, tables: Mapping[str, Sequence[Mapping[str, Any]]], column: str):
        keys = list(dict.fromkeys((row["index"], row["name"]) for rows in tables.values() for row in rows))
        self.regions = [{"index": index, "name": name} for index, name in keys]
        self.runs: dict[str, Array] = {}
        for run, rows in tables.items():
            found = {(row["index"], row["name"]): row.get(column) for row in rows}
            values = np.array([found.get(key) for key in keys], dtype=float)
            if np.isfinite(values).any():
                self.runs[run] = values

    def having(self, results: Sequence[Result]) -> list[Result]:
        return [result for result in results if result.name in self.runs]

    def means(self, rows: Sequence[Sequence[Result]]) -> Array:
        """The mean of each row's runs, (rows, regions)."""
        means = [known_mean(self.runs[run.name] for run in runs) for runs in rows]
        return np.reshape(means, (len(rows), len(self.regions)))


class GroupRegions(TestingStep):
    """Gather each atlas's regional means, and test each contrast in each region, corrected over the atlas."""

    def _run(self, record: Record) -> None:
        cohort: Cohort = self.inputs.cohort
        self._findings: list[Finding] = []
        self._left_out: list[Absence] = []
        written = {name for result in cohort.summarised for name in result.matching(r"atlas-([^_]+)_cbf\.tsv")}
        for name in sorted({atlas.name for atlas in cohort.atlases} or written):
            reader = RegionReader(name, [atlas for atlas in cohort.atlases if atlas.name == name])
            try:
                self._atlas(reader, record)
            except InputError as error:
                record.add_problem(error, self.failure_flag)
            record.notes += reader.notes
        self._whole_brain(record)
        self.give(findings=self._findings, left_out=self._left_out)

    def _atlas(self, reader: RegionReader, record: Record) -> None:
        cohort, place = self.inputs.cohort, f"atlas-{reader.name}"
        columns = {quantity.column: quantity.image for quantity in group_tests.RESTING}
        tables = {run.name: rows for run in cohort.summarised if (rows := reader.table(run, columns))}
        if cohort.summarised and not tables:
            space = next(filter(None, map(reader.space, cohort.summarised)), None)
            if space is None:
                cause = f"the atlas {reader.name} is for none of the runs"
                raise InputError(cause, "check the sub- and ses- in the names of its images")
            cause = f"no run has a table for the atlas {reader.name}, or maps in {space} space"
            raise InputError(cause, "give the same --atlas at the participant level")
        reason = f"it has no means for the atlas {reader.name}, so it is not in its tables"
        self._left_out += [Absence(run.name, reason) for run in cohort.summarised if run.name not in tables]
        self._write_tables(place, tables, record)
        values = {quantity: _Values(tables, quantity.column) for quantity in group_tests.RESTING}
        # Relative flow is tested only where no run has absolute flow.
        if values[group_tests.CBF].runs:
            del values[group_tests.NORMALIZED]
            tabled = [run for run in cohort.tested if run.name in tables]
            self._note_lacking(group_tests.CBF, reader, values[group_tests.CBF], tabled)
        for quantity, own in values.items():
            self._test(quantity, place, own, self._alike(quantity, own.having(cohort.tested)), record)
        # The participant level's tables hold no task effects, so these need the label image.
        for quantity, runs in group_tests.task_quantities(cohort.tested) if cohort.atlases else ():
            own = _Values({run.name: reader.means(run, {"effect": quantity.image}) for run in runs}, "effect")
            self._note_lacking(quantity, reader, own, runs)
            self._test(quantity, place, own, self._alike(quantity, own.having(runs)), record)

    def _note_lacking(self, quantity: Quantity, reader: RegionReader, values: _Values, runs: Sequence[Result]) -> None:
        reason = f"it has no {quantity.words} in the regions of {reader.name}, so it is not in those tests"
        self._left_out += [Absence(run.name, reason) for run in runs if run.name not in values.runs]

    def _alike(self, quantity: Quantity, runs: Sequence[Result]) -> list[Result]:
        """The runs whose units agree. Without an M0, pure grey matter's flow and a task's effect are relative."""
        alike, others = in_usual_units(runs, [_units(run, quantity) for run in runs], quantity.words)
        self._left_out += others
        return alike

    def _write_tables(self, place: str, tables: Mapping[str, list[dict[str, Any]]], record: Record) -> None:
        rows = []
        for name, identity in identity_columns(list(tables)).items():
            # In this table `run` is the run's whole name.
            entities = {"run_id" if key == "run" else key: label for key, label in identity.items()}
            rows += [entities | {"run": name} | row for row in tables[name]]
        add_table(record, f"{place}_cbf", rows, "A row for each run and region")
        flow = _Values(tables, group_tests.CBF.column)
        means = flow.means(list(by_subject(flow.having(self.inputs.cohort.summarised)).values()))
        overall = [region | row for region, row in zip(flow.regions, summary(means))]
        add_table(record, f"{place}_desc-summary_cbf", overall, "Regional CBF over subjects")

    def _whole_brain(self, record: Record) -> None:
        cohort = self.inputs.cohort
        known = {name for run in cohort.tested for name, value in run.quality.items() if value is not None}
        names = [name for name in measure_names(cohort.tested) if _is_physiological(name) and name in known]
        names = [name for name in names if cohort.model and not cohort.model.uses(name)]
        tables = {
            run.name: [{"index": i, "name": name, "value": run.quality.get(name)} for i, name in enumerate(names, 1)]
            for run in cohort.tested
        }
        values = _Values(tables, "value")
        self._test(_WHOLE_BRAIN, "", values, values.having(cohort.tested), record)

    def _test(self, quantity: Quantity, place: str, values: _Values, runs: list[Result], record: Record) -> None:
        planned = plan_tests(quantity, runs, self.inputs.cohort.model, record) if runs else []
        for test in (test for tests in planned for test in tests):
            stem, rows = test.quantity.stem(place, test.label), values.means(test.rows)
            _write_changes(test, stem, rows, values.regions, bool(place), record)
            keys = self.scale(rows, test)
            found = permutation_test(rows, test.hypothesis, self.inputs.cohort.settings.n_permutations, SEED)
            keys |= self.describe(test, found, stem, record)
            units = _units(runs[0], quantity) if place else ""
            table = [region | row for region, row in zip(values.regions, _statistics(found))]
            description = f"{test.label} in {quantity.words}: {test.meaning}. p_fwe is corrected over the rows."
            add_table(record, f"{stem}_{'stats' if place else 'cbf'}", table, description, Units=units or None, **keys)
            self._findings.append(Finding(test, place, units, table, found.arrangements))


def _is_physiological(measure: str) -> bool:
    return measure.endswith("_att") or measure.startswith("mean_") and measure.endswith("_cbf")


def _units(result: Result, quantity: Quantity) -> str:
    spaces = ["asl", *result.matching(r"space-([^_]+)_desc-brain_mask\.json")]
    return next(filter(None, (units_of(result, space, quantity.image) for space in spaces)), "")


def _statistics(found: Inference) -> list[dict[str, Any]]:
    columns = {
        "effect": found.effect,
        "z": found.z,
        "p": found.p,
        "p_fwe": found.p_fwe,
        "t": found.t,
        "df": found.freedom,
        "se": found.error,
        "ci_low": found.effect - found.margin,
        "ci_high": found.effect + found.margin,
        "n": found.people,
    }
    rows = zip(*(values.tolist() for values in columns.values()))
    return [dict(zip(columns, row)) if tested else dict.fromkeys(columns) for row, tested in zip(rows, found.tested)]


def _write_changes(
    test: PlannedTest, stem: str, rows: Array, regions: Sequence[dict[str, Any]], alike: bool, record: Record
) -> None:
    table = [
        {"participant_id": subject} | region | dict(zip(("baseline", "compared", "change", "percent_change"), numbers))
        for subject, change in test.changes(rows)
        for region, *numbers in zip(regions, *change, change.absolute, change.percent(alike))
    ]
    if table:
        description = (
            f"Each person's change in {test.quantity.words}: {test.meaning}; the baseline is what is subtracted"
        )
        add_table(record, f"{stem}_change", table, description)
