"""The first and the last steps of a group analysis: finding who takes part, and writing the results."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aslflow.bids.derivatives.quality_row import QUALITY
from aslflow.bids.derivatives.results import Absence
from aslflow.bids.derivatives.store import FORMAT_VERSION, published_extension
from aslflow.bids.derivatives.writing import write_table, write_text
from aslflow.bids.inputs.selection import identity_columns
from aslflow.errors import InputError
from aslflow.interfaces.base import File, Inputs, Outputs, Step, traits
from aslflow.methods.statistics.inference import ALPHA, Inference
from aslflow.planning.cohort import Cohort, read_cohort
from aslflow.planning.group_tests import Finding, PlannedTest, global_factors
from aslflow.record import Record
from aslflow.settings import TEMPLATE, Settings

SEED = 0
_LEFT_OUT = "desc-leftout_participants"


class CohortInputs(Inputs):
    cohort = traits.Instance(Cohort, mandatory=True, desc="from FindCohort")


class TestOutputs(Outputs):
    findings = traits.List(traits.Instance(Finding), desc="each test's result")
    left_out = traits.List(traits.Instance(Absence), desc="who lacks what this step needs")


class GroupStep(Step):
    """A step of the group level. It reads files that are not among its inputs, so its result is never reused."""

    input_spec: Any = CohortInputs
    _always_run = True


class TestingStep(GroupStep):
    """What the tests of maps and of regions share."""

    output_spec = TestOutputs

    def scale(self, values: Any, test: PlannedTest) -> dict[str, Any]:
        """Apply `--global-scaling` to the design's rows in place, if it applies; return the keys that record it."""
        if not (self.inputs.cohort.settings.global_scaling and test.quantity.scalable):
            return {}
        measure, factors = global_factors(test.rows)
        values *= factors[:, None]
        return {"GlobalScaling": measure}

    def describe(self, test: PlannedTest, found: Inference, stem: str, record: Record) -> dict[str, Any]:
        """Write a test's design, warn if it cannot succeed, and return the keys of its files' JSON."""
        rows = [
            {"participant_id": f"sub-{runs[0].subject}", "runs": ",".join(run.name for run in runs)}
            | dict(zip(test.design.names, values))
            for runs, values in zip(test.rows, test.design.matrix)
        ]
        add_table(record, f"{stem}_design", rows, "The design matrix, and the runs that are averaged into each row")
        if found.smallest_p >= ALPHA:
            record.notes.append(
                f"With {test.hypothesis.people} subjects, permutations cannot make {test.label} in "
                f"{test.quantity.words} significant: its corrected p is at least {found.smallest_p:.2g}."
            )
        return {
            "Participants": test.participants,
            "Formula": test.design.formula,
            "Weights": test.terms,
            "WithinSubjects": test.hypothesis.stratum.within,
            "Permutations": self.inputs.cohort.settings.n_permutations,
            "Arrangements": found.arrangements,
            "Seed": SEED,
        }


def add_table(record: Record, name: str, rows: Any, description: str, *columns: str, **keys: Any) -> None:
    """Write a table as an output; `columns` are there even without rows, and `keys` go into its JSON."""
    record.add_file(name, write_table(f"{name}.tsv", rows, columns), None, description)
    record.files[name] |= keys


class _FindInputs(Inputs):
    bids_dir = traits.Str(mandatory=True, desc="the raw dataset")
    output_dir = traits.Str(mandatory=True, desc="the derivative dataset with the participant level's results")
    settings = traits.Instance(Settings, mandatory=True, desc="the options")
    after = traits.Any(desc="not used: whatever is connected here has finished before the results are read")


class _FindOutputs(Outputs):
    cohort = traits.Instance(Cohort, desc="the runs that take part, the model, and who is left out")


class FindCohort(GroupStep):
    """Read the participant level's results as they are now, and apply selections, exclusions and the formula."""

    input_spec = _FindInputs
    output_spec = _FindOutputs

    def _run(self, record: Record) -> None:
        cohort = read_cohort(Path(self.inputs.bids_dir), Path(self.inputs.output_dir), self.inputs.settings)
        record.notes += cohort.warnings
        self.give(cohort=cohort)


class _ReportInputs(CohortInputs):
    region_findings = traits.List(traits.Instance(Finding), desc="from GroupRegions")
    map_findings = traits.List(traits.Instance(Finding), desc="from GroupMaps")
    without_regions = traits.List(traits.Instance(Absence), desc="from GroupRegions")
    without_maps = traits.List(traits.Instance(Absence), desc="from GroupMaps")


class _ReportOutputs(Outputs):
    page_file = File(exists=True, desc="the page, as one HTML file")
    left_out = traits.List(traits.Instance(Absence), desc="all who are missing from any result, and why")


class GroupReport(GroupStep):
    """Write the page, the methods paragraphs and the table of who was left out."""

    input_spec = _ReportInputs
    output_spec = _ReportOutputs

    def _run(self, record: Record) -> None:
        from aslflow.reports import group_methods
        from aslflow.reports.group_page import write_group_page

        cohort: Cohort = self.inputs.cohort
        findings = [*self.given("map_findings", []), *self.given("region_findings", [])]
        absent = [*cohort.left_out, *self.given("without_regions", []), *self.given("without_maps", [])]
        left_out = list(dict.fromkeys(absent))
        _check_options(cohort, findings, record)
        # Maps, regions and measures meet the same troubles; each is told once.
        record.notes[:] = dict.fromkeys(note for note in record.notes if not note.endswith(tuple(record.problems)))
        record.problems[:] = dict.fromkeys(record.problems)
        identities = identity_columns([row.name for row in left_out])
        rows = [identities[row.name] | vars(row) for row in left_out]
        add_table(record, _LEFT_OUT, rows, "Who was left out, and why", "participant_id", "name", "reason")
        if findings:
            text, references = group_methods.documents(findings, cohort.settings)
            record.add_file("desc-methods_group", write_text("methods.md", text), None, "How each test was done")
            record.add_file("desc-references_group", write_text("methods.bib", references), None, "What that cites")
        self.give(page_file=write_group_page(Path("group.html"), cohort, findings, left_out, record), left_out=left_out)


def _check_options(cohort: Cohort, findings: list[Finding], record: Record) -> None:
    """Say where an option found nothing to act on."""
    settings, places = cohort.settings, {finding.place.partition("-")[0] for finding in findings}
    if cohort.model and not cohort.spaces:
        remedy = f"add --output-spaces {TEMPLATE} at the participant level"
        error = InputError("--group-formula needs maps in template space to test voxels, and there are none", remedy)
        if "atlas" in places:
            record.notes.append(f"Only regions are tested: {error}")
        else:
            record.add_problem(error, "incomplete")
    for space in sorted(set(settings.output_spaces) - {*cohort.spaces, "asl", "T1w"}):
        record.notes.append(f"No run has maps in {space}: add it to --output-spaces at the participant level.")
    idle = {
        "--group-fwhm": settings.group_fwhm and "space" not in places,
        "--group-inference": settings.group_inference != "voxel" and "space" not in places,
        "--global-scaling": settings.global_scaling and not any(f.place and f.test.quantity.scalable for f in findings),
    }
    record.notes += [f"{option} has no effect: no test that it applies to was made." for option in idle if idle[option]]


class _PublishInputs(CohortInputs):
    page_file = File(exists=True, mandatory=True, desc="from GroupReport")
    left_out = traits.List(traits.Instance(Absence), desc="from GroupReport")


class _PublishOutputs(Outputs):
    group_dir = traits.Str(desc="the folder of the tables and maps")
    report_file = File(exists=True, desc="the page")
    quality_file = File(exists=True, desc="the table with a row for each run")
    left_out_file = File(exists=True, desc="the table of who was left out")
    statmaps = traits.List(File(exists=True), desc="the effect, z and logp of each test of maps")
    region_tests = traits.List(File(exists=True), desc="the table of each test of regions")
    warnings = traits.List(traits.Str, desc="what the command prints as warnings")
    problems = traits.List(traits.Str, desc="why a test that was asked for could not be made")


class PublishGroup(GroupStep):
    """Write the analysis's folder and page, in place of what it wrote before."""

    input_spec = _PublishInputs
    output_spec = _PublishOutputs

    def _run(self, record: Record) -> None:
        store = self.inputs.cohort.store
        files = {name + published_extension(entry["path"]): entry["path"] for name, entry in record.files.items()}
        sidecars = {name: _sidecar(entry, record) for name, entry in record.files.items()}
        store.replace(files, sidecars, self.inputs.page_file)
        record.notes += [f"{row.name} is left out: {row.reason}" for row in self.given("left_out", [])]
        record.facts["Summary"] = self.inputs.cohort.size
        self.give(
            group_dir=str(store.folder),
            report_file=str(store.page),
            quality_file=str(store.folder / f"{QUALITY}.tsv"),
            left_out_file=str(store.folder / f"{_LEFT_OUT}.tsv"),
            statmaps=[str(store.folder / name) for name in files if name.endswith("_statmap.nii.gz")],
            region_tests=[str(store.folder / name) for name in files if name.endswith("_stats.tsv")],
            warnings=record.notes,
            problems=record.problems,
        )


def _sidecar(entry: Mapping[str, Any], record: Record) -> dict[str, Any]:
    own = {key: value for key, value in entry.items() if key[0].isupper()}
    return own | {"Warnings": record.notes, "FormatVersion": FORMAT_VERSION}
