"""Mean maps and tests over subjects, in template space."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from aslflow.anatomy.template import AFFINE, SHAPE, load_template
from aslflow.bids.derivatives.results import Result, absence, by_subject
from aslflow.bids.derivatives.writing import write_table
from aslflow.bids.images import load_mask, load_volume, save_image
from aslflow.bids.text import read_json
from aslflow.errors import InputError
from aslflow.interfaces.activation import CLUSTER_COLUMNS
from aslflow.interfaces.base import Step, traits
from aslflow.interfaces.group import ResultsInputs
from aslflow.methods.grid import Array, unmask
from aslflow.methods.statistics import inference
from aslflow.methods.task.response import find_clusters
from aslflow.planning.cohort import GroupModel
from aslflow.record import Record
from aslflow.settings import TEMPLATE

_SPACE = f"space-{TEMPLATE}"
_MAPS = {"cbf": "CBF", "desc-normalized_cbf": "normalised CBF", "att": "transit time"}


class _Stack:
    """One kind of map of every subject that has it: `maps` is (subjects, voxels), NaN where there are no data."""

    def __init__(self, subjects: dict[str, list[Result]], name: str):
        ending = f"{_SPACE}_{name}"
        having = [r for own in subjects.values() for r in own if r.file(f"{ending}.nii.gz").exists()]
        units = [read_json(result.file(f"{ending}.json")).get("Units", "") for result in having]
        self.units = max(sorted(units), key=units.count, default="")
        self.other_units = [result for result, unit in zip(having, units) if unit != self.units]
        runs = by_subject([result for result, unit in zip(having, units) if unit == self.units])
        self.subjects, self.region = list(runs), load_template().mask if runs else np.zeros(SHAPE, dtype=bool)
        self.maps = np.empty((len(runs), self.region.sum()), dtype=np.float32)
        for row, own in enumerate(runs.values()):
            mean, _, count = inference.mean_and_sd(np.array([self._values(result, ending) for result in own]))
            self.maps[row] = np.where(count > 0, mean, np.nan)

    def _values(self, result: Result, ending: str) -> Array:
        values = load_volume(result.file(f"{ending}.nii.gz")).data[self.region]
        mask_file = result.file(f"{_SPACE}_desc-brain_mask.nii.gz")
        return np.where(load_mask(mask_file)[self.region] if mask_file.exists() else values != 0, values, np.nan)

    def save(
        self, name: str, values: Array, units: str, description: str, subjects: Sequence[str], record: Record
    ) -> None:
        record.add_file(name, save_image(f"{name}.nii", unmask(values, self.region), AFFINE), units, description)
        record.files[name]["Participants"] = [f"sub-{label}" for label in subjects]


class _MapsInputs(ResultsInputs):
    model = traits.Instance(GroupModel, desc="the formula, its contrasts and the subjects' values")
    permutations = traits.Int(1000, usedefault=True, desc="for the family-wise error")


class GroupMaps(Step):
    """Average the maps in template space, and test contrasts by permutation."""

    input_spec = _MapsInputs

    def _run(self, record: Record) -> None:
        subjects, tested = self._usable(record), False
        for name, what in _MAPS.items():
            stack = _Stack(subjects, name)
            if stack.subjects:
                self._describe(stack, name, what, record)
                if not tested and name != "att":
                    self._test_model(stack, "", "", what, record)
                    tested = True
                    absent = [label for label in subjects if label not in stack.subjects]
                    reason = f"it has no {what} in template space, so it is in the tables only"
                    record.plots["left_out"] += [absence(f"sub-{label}", reason) for label in absent]
        for prefix, label, kind, stack in self._task_stacks(subjects):
            ending, what = "_desc-bold" if kind == "bold" else "", f"{label}, {kind}"
            record.plots["left_out"] += [
                absence(r.stem.name, f"its {what} is not in {stack.units}") for r in stack.other_units
            ]
            if len(stack.subjects) < 3:
                record.notes.append(f"Too few subjects to test {what}: {len(stack.subjects)} of at least 3.")
                continue
            self._test(
                stack,
                stack.subjects,
                np.ones((len(stack.subjects), 1)),
                np.ones(1),
                f"{prefix}{_SPACE}_contrast-{label}{ending}",
                what,
                record,
            )
            self._test_model(stack, prefix, f"In{label}{ending}", what, record)
        if self.given("model") and not any("_stat-mean_" in name for name in record.files):
            remedy = f"add --output-spaces {TEMPLATE} at the participant level"
            record.add_problem(
                InputError("--group-formula needs maps in template space, and there are none", remedy),
                "incomplete",
            )

    def _usable(self, record: Record) -> dict[str, list[Result]]:
        misplaced = [result for result in self.inputs.results if "registration" in result.flags]
        record.plots["left_out"] += [
            absence(r.stem.name, "its registration is flagged, so it is in no map") for r in misplaced
        ]
        if self.given("model"):
            record.notes += self.inputs.model.notes
            missing = self.inputs.model.missing.items()
            record.plots["left_out"] += [
                absence(f"sub-{label}", f"{why}, so it is not in the model") for label, why in missing
            ]
        return by_subject([result for result in self.inputs.results if result not in misplaced])

    def _describe(self, stack: _Stack, name: str, what: str, record: Record) -> None:
        *entities, suffix = name.split("_")
        kinds = (
            ("mean", stack.units, "Mean"),
            ("sd", stack.units, "Standard deviation of"),
            ("count", "subjects", "Subjects with"),
        )
        for (stat, units, text), values in zip(kinds, inference.mean_and_sd(stack.maps)):
            stack.save(
                "_".join([_SPACE, *entities, f"stat-{stat}", suffix]),
                values,
                units,
                f"{text} {what}",
                stack.subjects,
                record,
            )

    def _task_stacks(self, subjects: dict[str, list[Result]]) -> Iterator[tuple[str, str, str, _Stack]]:
        """Each task contrast; one that several tasks share is kept apart by task."""
        runs: dict[str, dict[str, list[Result]]] = {}
        for result in (result for own in subjects.values() for result in own):
            for label in result.matching(rf"{_SPACE}_contrast-([^_]+)_desc-perfusion_stat-effect_statmap\.json"):
                runs.setdefault(label, {}).setdefault(result.entities.get("task", ""), []).append(result)
        for label, tasks in sorted(runs.items()):
            for task, kind in itertools.product(sorted(tasks), ("perfusion", "bold")):
                stack = _Stack(by_subject(tasks[task]), f"contrast-{label}_desc-{kind}_stat-effect_statmap")
                if stack.subjects:
                    yield f"task-{task}_" if len(tasks) > 1 else "", label, kind, stack

    def _test_model(self, stack: _Stack, prefix: str, ending: str, what: str, record: Record) -> None:
        model: GroupModel | None = self.given("model")
        try:
            if model:
                subjects = [label for label in stack.subjects if label in model.values]
                design = model.design(subjects)
                for label, weights in model.contrasts(design).items():
                    stem, terms = (
                        f"{prefix}{_SPACE}_contrast-{label}{ending}",
                        dict(zip(design.names, weights.tolist())),
                    )
                    told = " ".join(f"{weight:+g} × {name}" for name, weight in terms.items() if weight)
                    self._test(stack, subjects, design.matrix, weights, stem, f"{label} in {what}: {told}", record)
                    record.files[f"{stem}_stat-effect_statmap"] |= {
                        "Formula": model.formula,
                        "Weights": terms,
                    }
        except InputError as error:
            record.add_problem(error, "incomplete")

    def _test(
        self,
        stack: _Stack,
        subjects: list[str],
        design: Array,
        weights: Array,
        stem: str,
        what: str,
        record: Record,
    ) -> None:
        maps = stack.maps if subjects == stack.subjects else stack.maps[np.isin(stack.subjects, subjects)]
        found = inference.permutation_test(maps, design, weights, self.inputs.permutations)
        for kind, values, units in zip(
            found._fields, found, (stack.units, "z", "-log10 of the family-wise corrected p")
        ):
            stack.save(f"{stem}_stat-{kind}_statmap", values, units, f"Contrast {what}", subjects, record)
        record.files[f"{stem}_stat-logp_statmap"] |= {"Permutations": self.inputs.permutations, "Seed": 0}
        clusters = find_clusters(
            unmask(found.z, stack.region), unmask(found.logp > inference.SIGNIFICANT, stack.region), AFFINE
        )
        record.plots[f"{stem}_stat-z_statmap"] = clusters
        path = write_table(f"{stem}.tsv", clusters, CLUSTER_COLUMNS)
        record.add_file(
            f"{stem}_clusters", path, None, "Voxels with a corrected p under 0.05: volume in mm³, peak in mm"
        )
        if len(subjects) < 6:
            record.notes.append(f"With {len(subjects)} subjects, permutations cannot make {what} significant.")
