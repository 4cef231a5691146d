"""Mean maps and tests over subjects, in each template's space."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from aslflow.anatomy.spaces import Space, load_space
from aslflow.bids.derivatives.results import Absence, Result, by_subject
from aslflow.bids.derivatives.run_maps import in_space, in_usual_units, load_map, units_of
from aslflow.bids.images import save_image
from aslflow.errors import InputError
from aslflow.interfaces.activation import CLUSTER_COLUMNS
from aslflow.interfaces.group import SEED, TestingStep, add_table
from aslflow.methods.filters import FWHM_PER_SIGMA
from aslflow.methods.grid import Array, same_grid, unmask, voxel_sizes
from aslflow.methods.statistics.inference import ALPHA, Inference, permutation_test
from aslflow.methods.statistics.summaries import Moments, known_mean, smooth_present
from aslflow.methods.task.response import find_clusters
from aslflow.planning import group_tests
from aslflow.planning.group_tests import Finding, PlannedTest, Quantity, plan_tests
from aslflow.record import Record


class GroupMaps(TestingStep):
    """Average the maps in each template's space, and test contrasts there by permutation."""

    def _run(self, record: Record) -> None:
        self._findings: list[Finding] = []
        self._left_out: list[Absence] = []
        for name in self.inputs.cohort.spaces:
            try:
                space = load_space(name)
                self._resting(space, record)
                self._tasks(space, record)
            except InputError as error:
                record.add_problem(error, self.failure_flag)
        self.give(findings=self._findings, left_out=self._left_out)

    def _resting(self, space: Space, record: Record) -> None:
        cohort = self.inputs.cohort
        runs = {quantity: self._having(cohort.tested, space, quantity) for quantity in group_tests.RESTING}
        # Relative flow is tested only where no run has absolute flow.
        flow = group_tests.CBF if runs[group_tests.CBF] else group_tests.NORMALIZED
        reason = f"it has no {flow.words} in {space.name} space, so it is not in those maps"
        having = {run.name for run in runs[flow]}
        self._left_out += [Absence(run.name, reason) for run in cohort.tested if run.name not in having]
        for quantity in filter(runs.get, runs):
            model = cohort.model if quantity != group_tests.NORMALIZED or quantity == flow else None
            tests = [test for own in plan_tests(quantity, runs[quantity], model, record) for test in own]
            rows, moments = _load(runs[quantity], tests[0].rows if tests else [], space, quantity)
            _save_moments(moments, runs[quantity], space, quantity, record)
            self._test(tests, rows, space, record)

    def _tasks(self, space: Space, record: Record) -> None:
        for quantity, runs in group_tests.task_quantities(self.inputs.cohort.tested):
            runs = self._having(runs, space, quantity)
            for tests in filter(None, plan_tests(quantity, runs, self.inputs.cohort.model, record) if runs else ()):
                rows, _ = _load([run for row in tests[0].rows for run in row], tests[0].rows, space, quantity)
                self._test(tests, rows, space, record)

    def _having(self, results: Sequence[Result], space: Space, quantity: Quantity) -> list[Result]:
        """The runs that have this map, in the units that most of them have."""
        having = [result for result in results if result.has(in_space(space.name, quantity.image))]
        units = [units_of(result, space.name, quantity.image) for result in having]
        alike, others = in_usual_units(having, units, quantity.words)
        self._left_out += others
        return alike

    def _test(self, tests: Sequence[PlannedTest], rows: Array, space: Space, record: Record) -> None:
        """Smooth the design's rows, write each person's changes, scale the rows, and test each contrast."""
        if not tests:
            return
        settings, place = self.inputs.cohort.settings, f"space-{space.name}"
        units = units_of(tests[0].rows[0][0], space.name, tests[0].quantity.image)
        if settings.group_fwhm:
            smooth_present(rows, space.mask, settings.group_fwhm / FWHM_PER_SIGMA / voxel_sizes(space.affine))
        for test in tests:
            _save_changes(test, rows, units, space, record)
        shared = self.scale(rows, tests[0]) | {
            "SmoothingFWHM": settings.group_fwhm,
            "Inference": settings.group_inference,
        }
        for test in tests:
            stem = test.quantity.stem(place, test.label)
            found = permutation_test(
                rows, test.hypothesis, settings.n_permutations, SEED, settings.group_inference, space.mask
            )
            keys = shared | self.describe(test, found, stem, record)
            maps = {
                "effect": (found.effect, units),
                "z": (found.z, "z"),
                "logp": (np.log10(1 / found.p_fwe), "-log10 of the family-wise corrected p"),
            }
            description = f"Contrast {test.label} in {test.quantity.words}: {test.meaning}"
            for kind, (values, unit) in maps.items():
                _save(f"{stem}_stat-{kind}_statmap", values, unit, description, space, record, **keys)
            clusters = _clusters(found, space)
            description = "Voxels with a corrected p under 0.05: volume in mm³, peak in mm"
            add_table(record, f"{stem}_clusters", clusters, description, *CLUSTER_COLUMNS, "p_fwe")
            self._findings.append(Finding(test, place, units, clusters, found.arrangements))


def _load(
    results: Sequence[Result], rows: Sequence[Sequence[Result]], space: Space, quantity: Quantity
) -> tuple[Array, Moments]:
    """Read each run once: the mean map of each row's runs, (rows, voxels), and the moments over subjects."""
    stack = np.empty((len(rows), space.mask.sum()), dtype=np.float32)
    moments = Moments(stack.shape[1])
    for subject, runs in by_subject(results).items():
        maps = {run.name: _values(run, space, quantity) for run in runs}
        moments.add(known_mean(maps.values()))
        for number in (number for number, row in enumerate(rows) if row[0].subject == subject):
            stack[number] = known_mean(maps[run.name] for run in rows[number])
    return stack, moments


def _values(result: Result, space: Space, quantity: Quantity) -> Array:
    values, affine = load_map(result, space.name, quantity.image)
    if not same_grid(values.shape, affine, space.shape, space.affine):
        file = result.file(f"{in_space(space.name, quantity.image)}.nii.gz")
        remedy = "use the TemplateFlow folder that the participant level used, or repeat that level"
        raise InputError(f"it is not on the grid that {space.name} has here", remedy, file)
    return values[space.mask]


def _save(name: str, values: Array, units: str, description: str, space: Space, record: Record, **keys: Any) -> None:
    volume = unmask(np.nan_to_num(values).astype(np.float32), space.mask)
    path = save_image(f"{name.rpartition('/')[2]}.nii.gz", volume, space.affine, code=space.code)
    record.add_file(name, path, units, description)
    record.files[name] |= keys


def _save_moments(moments: Moments, runs: Sequence[Result], space: Space, quantity: Quantity, record: Record) -> None:
    *entities, suffix = quantity.image.split("_")
    units = units_of(runs[0], space.name, quantity.image)
    people = [f"sub-{label}" for label in by_subject(runs)]
    for kind, values, unit, words in (
        ("mean", moments.mean, units, "Mean"),
        ("sd", moments.sd, units, "Standard deviation of"),
        ("count", moments.count, "subjects", "Subjects with"),
    ):
        name = "_".join([f"space-{space.name}", *entities, f"stat-{kind}", suffix])
        _save(name, values, unit, f"{words} {quantity.words}", space, record, Participants=people)


def _save_changes(test: PlannedTest, rows: Array, units: str, space: Space, record: Record) -> None:
    stem = test.quantity.stem(f"space-{space.name}", test.label)
    description = f"This person's change in {test.quantity.words}: {test.meaning}"
    for subject, change in test.changes(rows):
        _save(f"changes/{subject}_{stem}_stat-absolute_change", change.absolute, units, description, space, record)
        # A task's effect is itself a change, and can have either sign.
        if not test.quantity.condition:
            _save(f"changes/{subject}_{stem}_stat-percent_change", change.percent(), "%", description, space, record)


def _clusters(found: Inference, space: Space) -> list[dict[str, Any]]:
    """The significant clusters, each with the corrected p of its peak."""
    p_fwe = unmask(found.p_fwe, space.mask)
    clusters = find_clusters(unmask(found.z, space.mask), space.mask & (p_fwe < ALPHA), space.affine)
    for cluster in clusters:
        peak = np.linalg.solve(space.affine, [cluster["x"], cluster["y"], cluster["z"], 1])[:3].round().astype(int)
        cluster["p_fwe"] = p_fwe[tuple(peak)]
    return [{key: np.asarray(value).item() for key, value in cluster.items()} for cluster in clusters]
