"""Who takes part in a group's results, and why the others do not."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from aslflow.bids.derivatives.group_store import GroupStore
from aslflow.bids.derivatives.results import Absence, Result, by_subject, find_results
from aslflow.bids.inputs.atlas import Atlas, find_atlases
from aslflow.bids.inputs.dataset import read_filters
from aslflow.bids.inputs.exclusions import Exclusion, read_exclusions
from aslflow.bids.inputs.participants import Participants
from aslflow.bids.inputs.templateflow import find_template
from aslflow.errors import InputError
from aslflow.planning import cohort_warnings
from aslflow.planning.group_model import GroupModel, RunColumns
from aslflow.planning.group_tests import comparing_otherwise
from aslflow.settings import TEMPLATE, Settings

_SWAPPED = "its flow is negative, so it is in no summary, map or test"
_MISPLACED = "its registration is flagged, so it is in no map or test"


@dataclass(frozen=True, kw_only=True)
class Cohort:
    """All that is decided about a group analysis before any map is loaded.

    Attributes
    ----------
    results : the runs that are selected, finished, up to date and not excluded.
    left_out : who is missing from all or some of the results.
    exclusions : the rows of the user's exclusion file.
    model : the formula with its contrasts and each run's values, if there is one.
    atlases : those of `--atlas`.
    columns : what the page can split runs by: for each column, each run's value.
    warnings : what the user should know before trusting the results.
    """

    settings: Settings
    store: GroupStore
    results: list[Result]
    left_out: list[Absence]
    exclusions: list[Exclusion]
    model: GroupModel | None
    atlases: list[Atlas]
    columns: dict[str, dict[str, float | str]]
    warnings: list[str]

    @property
    def summarised(self) -> list[Result]:
        """The runs that count in means over subjects."""
        return [result for result in self.results if "negative_cbf" not in result.flags]

    @property
    def tested(self) -> list[Result]:
        """The runs that count in maps and tests."""
        return [result for result in self.summarised if "registration" not in result.flags]

    @property
    def spaces(self) -> list[str]:
        """The templates that there are maps in; with `--output-spaces`, only those."""
        found = {space for result in self.tested for space in result.matching(r"space-([^_]+)_.*\.nii\.gz")}
        return sorted((found - {"T1w"}) & set(self.settings.output_spaces or found))

    @property
    def size(self) -> str:
        """How many subjects and runs there are, in words."""
        return f"subjects: {len(by_subject(self.results))}, runs: {len(self.results)}"


def read_cohort(bids_dir: Path, output_dir: Path, settings: Settings) -> Cohort:
    """Find the results and apply the settings to them; raise `InputError` for a wrong call."""
    store, warnings = GroupStore(output_dir, settings.group_name), _filter_warnings(settings)
    if settings.exclude and store.owns(settings.exclude):
        raise InputError("the group level writes this file anew", "copy it under another name", settings.exclude)
    exclusions = read_exclusions(settings.exclude, warnings) if settings.exclude else []
    found, left_out = find_results(output_dir, bids_dir, settings)
    names = [name for run in found for name in (run.name, *run.members)] + [row.name for row in left_out]
    reasons = _all_reasons(found, settings, _excluded_by_file(exclusions, names, warnings))
    results = [result for result in found if result.name not in reasons]
    left_out += [Absence(result.name, reasons[result.name]) for result in found if result.name in reasons]
    if not results:
        first = f" ({left_out[0].name}: {left_out[0].reason})" if left_out else ""
        remedy = "exclude less" if found else "run the participant level first, or select other runs"
        raise InputError(f"it holds no finished ASL run to use{first}", remedy, output_dir)
    left_out += [Absence(run.name, _SWAPPED) for run in results if "negative_cbf" in run.flags]
    left_out += [Absence(run.name, _MISPLACED) for run in results if "registration" in run.flags]
    columns = RunColumns(Participants(bids_dir / "participants.tsv"), results)
    model = GroupModel.read(settings, columns)
    if model:
        left_out += model.missing
        warnings += model.notes
    warnings += cohort_warnings.about(results, model)
    cohort = Cohort(
        settings=settings,
        store=store,
        results=results,
        left_out=left_out,
        exclusions=exclusions,
        model=model,
        atlases=find_atlases(settings.atlas, settings.derivatives),
        columns=_readable(columns),
        warnings=warnings,
    )
    # A template that is not downloaded must stop the command before any work.
    for space in sorted(set(cohort.spaces) - {TEMPLATE}):
        find_template(space)
    return replace(cohort, left_out=left_out + comparing_otherwise(cohort.tested))


def _filter_warnings(settings: Settings) -> list[str]:
    others = sorted(set(read_filters(settings)) - {"asl"})
    told = f"The group level obeys the query for asl in --bids-filter-file; that for {', '.join(others)} has no effect."
    return [told] if others else []


def _excluded_by_file(exclusions: Sequence[Exclusion], names: Sequence[str], warnings: list[str]) -> dict[str, str]:
    reasons: dict[str, list[str]] = {}
    for row in exclusions:
        covered = row.covered(names)
        for name in covered:
            reasons.setdefault(name, []).append(row.reason or "no reason is given")
        if not covered:
            warnings.append(f"Line {row.line} of --exclude names {row.name}, which matches no selected run.")
    return {name: f"excluded by --exclude: {'; '.join(dict.fromkeys(texts))}" for name, texts in reasons.items()}


def _excluding_flags(settings: Settings) -> dict[str, str]:
    """The flags that leave a run out, each with the option that says so."""
    options = dict.fromkeys(settings.exclude_flags, "--exclude-flags")
    if settings.on_motion == "exclude":
        options["motion"] = "--on-motion exclude"
    return options


def _excluded_by_flags(results: Sequence[Result], options: dict[str, str]) -> dict[str, str]:
    reasons = {}
    for result in results:
        if flags := [flag for flag in result.flags if flag in options]:
            by = " and ".join(dict.fromkeys(options[flag] for flag in flags))
            reasons[result.name] = f"excluded by {by}: it is flagged {', '.join(flags)}"
    return reasons


def _all_reasons(results: Sequence[Result], settings: Settings, by_file: dict[str, str]) -> dict[str, str]:
    """All reasons to leave runs out. A joint fit counts in place of its members, unless it holds an excluded one.

    A member's flags are about its fit alone, such as a delay too short by itself; only motion spoils the joint fit too.
    """
    options = _excluding_flags(settings)
    by_flags = _excluded_by_flags(results, options)
    reasons = by_flags | by_file
    reasons |= {name: f"{by_file[name]}; {by_flags[name]}" for name in by_file.keys() & by_flags.keys()}
    spoiled = by_file.keys() | {run.name for run in results if "motion" in options and "motion" in run.flags}
    for joint in (result for result in results if result.members):
        if bad := [name for name in joint.members if name in spoiled]:
            reasons.setdefault(joint.name, f"it is a joint fit that includes the excluded {', '.join(bad)}")
        else:
            reasons |= dict.fromkeys(joint.members, f"the joint fit {joint.name} stands for it")
    return reasons


def _readable(columns: RunColumns) -> dict[str, dict[str, float | str]]:
    """The columns that tell runs apart. One that the formula does not need must not stop the analysis."""
    found = {}
    with suppress(InputError):
        for name in columns.descriptive:
            with suppress(InputError):
                found[name] = columns.read(name).values
    return {name: values for name, values in found.items() if len(set(values.values())) > 1}
