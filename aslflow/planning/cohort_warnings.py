"""What could make a group's results mislead, though every run in them is finished."""

from collections.abc import Mapping, Sequence

from aslflow.bids.derivatives.results import Result, by_subject
from aslflow.doubts import FLAGS
from aslflow.planning.group_model import GroupModel

_COMPARED_FACTS = ("Model", "Subtraction", "Transit", "SpatialPrior", "Segmentation", "M0Source")
# Constants from elsewhere were measured in each person, and are meant to differ.
_SHARED_SOURCES = ("flag", "sidecar", "default")
# A warning names this many runs, or values, before it counts the rest.
_NAMED = 6


def about(results: Sequence[Result], model: GroupModel | None) -> list[str]:
    """The warnings about these runs."""
    return [*_flagged(results), *_versions(results), *_differences(results), *_averaged(results, model)]


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")


def _by_value(runs: Mapping[str, Sequence[str]]) -> str:
    named = "; ".join(f"{value} in {_some(names)}" for value, names in list(runs.items())[:_NAMED])
    return named + (f"; and {len(runs) - _NAMED} more values" if len(runs) > _NAMED else "")


def _flagged(results: Sequence[Result]) -> list[str]:
    runs: dict[str, list[str]] = {}
    for result in (result for result in results if "negative_cbf" not in result.flags):
        for flag in result.flags:
            runs.setdefault(flag, []).append(result.name)
    return [
        f"Runs flagged {flag} are included{' in the tables' if flag == 'registration' else ''}: {_some(names)}. "
        + (f"{FLAGS[flag]} " if flag in FLAGS else "")
        + f"Remedy: mend them as the page says, or add --exclude-flags {flag}."
        for flag, names in sorted(runs.items())
    ]


def _versions(results: Sequence[Result]) -> list[str]:
    runs: dict[str, list[str]] = {}
    for result in (result for result in results if result.version):
        runs.setdefault(str(result.version), []).append(result.name)
    told = f"The runs were processed by different versions of aslflow, whose results can differ: {_by_value(runs)}."
    return [f"{told} Remedy: repeat the participant level for all."] if len(runs) > 1 else []


def _differences(results: Sequence[Result]) -> list[str]:
    """A warning for each fact of the acquisition or the analysis in which the runs differ."""
    facts: dict[str, dict[str, list[str]]] = {}
    for result in results:
        used = result.sidecar.get("Constants", {})
        constants = {key: entry["Value"] for key, entry in used.items() if entry["Source"] in _SHARED_SOURCES}
        own = {key: result.sidecar[key] for key in _COMPARED_FACTS if key in result.sidecar}
        for key, value in (result.sidecar.get("Acquisition", {}) | own | constants).items():
            facts.setdefault(key, {}).setdefault(_plain(value), []).append(result.name)
    # A sidecar gives it, but it is measured in each scan.
    facts.pop("M0Estimate", None)
    return [
        f"The runs differ in {key}, which can pass for a difference in flow: {_by_value(values)}."
        for key, values in facts.items()
        if len(values) > 1
    ]


def _plain(value: object) -> str:
    """A fact as text, without what makes equal protocols look unequal: last digits, and repeats in a list."""
    if isinstance(value, list):
        return "/".join(dict.fromkeys(map(_plain, value)))
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value:.4g}"
    return "none" if value is None else str(value)


def _averaged(results: Sequence[Result], model: GroupModel | None) -> list[str]:
    """Sessions or tasks that end in one mean, as drug and placebo would."""
    rows = model.rows(results) if model else list(by_subject(results).values())
    warnings = []
    for key, word, option in (("ses", "session", "--session-label"), ("task", "task", "--task")):
        mixed = [labels for row in rows if len(labels := {run.entities.get(key, "none") for run in row}) > 1]
        if mixed:
            warnings.append(
                f"A subject's {word}s ({_some(sorted(set().union(*mixed)))}) are averaged. "
                f"To compare them, add {word} to --group-formula; to choose one, use {option}."
            )
    return warnings
