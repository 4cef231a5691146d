"""All the analyses of a subject, each with its destination: runs, T1w images, and those that join runs."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from aslflow.bids.derivatives.store import Destination, changed_source, subject_entries
from aslflow.bids.inputs.dataset import is_selected
from aslflow.bids.inputs.run import FlipPair, Run, Subject
from aslflow.errors import InputError
from aslflow.planning.destinations import Destinations
from aslflow.planning.joint import joint_run, split_protocols
from aslflow.planning.plan import make_plan
from aslflow.planning.plan_types import Plan
from aslflow.settings import Settings


class RunAnalysis(NamedTuple):
    """A run and its plan."""

    destination: Destination
    run: Run
    plan: Plan


class JointAnalysis(NamedTuple):
    """Runs that differ only in timing, fitted together. `run` describes their mean differences."""

    destination: Destination
    run: Run
    plan: Plan
    members: tuple[RunAnalysis, ...]

    @property
    def keys(self) -> set[str]:
        """Its own key, and its members'."""
        return {self.destination.key, *(member.destination.key for member in self.members)}


class T1wAnalysis(NamedTuple):
    """A T1w, which is processed once for all the runs that use it."""

    destination: Destination
    file: Path

    def is_finished(self) -> bool:
        """Whether its results are current. One that killed a worker has a log, but is to be tried again."""
        entry = self.destination.current()
        return entry is not None and not entry.get("Killed")


class Combination(NamedTuple):
    """Fixed effects over the runs of a task."""

    destination: Destination
    runs: tuple[Destination, ...]


class FlipAnalysis(NamedTuple):
    """Two flip angles, and the session's ASL runs that may give resting flow and R1; those without a task first."""

    destination: Destination
    pair: FlipPair
    runs: tuple[Destination, ...]


class Failed(NamedTuple):
    """An analysis that cannot start. If its files are `unreadable`, DataLad may only have dropped them."""

    destination: Destination
    error: InputError
    unreadable: bool = False


@dataclass(frozen=True, kw_only=True)
class SubjectPlan:
    """What is to be done for a subject. Without `bids_dir`, its runs came from elsewhere than a dataset."""

    label: str
    settings: Settings
    output_dir: Path
    bids_dir: Path | None
    t1ws: list[T1wAnalysis] = field(default_factory=list)
    runs: list[RunAnalysis] = field(default_factory=list)
    joints: list[JointAnalysis] = field(default_factory=list)
    combinations: list[Combination] = field(default_factory=list)
    flips: list[FlipAnalysis] = field(default_factory=list)
    failed: list[Failed] = field(default_factory=list)

    @property
    def destinations(self) -> list[Destination]:
        """Those of all its analyses."""
        return [
            each.destination
            for kind in (self.failed, self.t1ws, self.runs, self.joints, self.combinations, self.flips)
            for each in kind
        ]

    def failing(self, key: str, error: InputError) -> "SubjectPlan":
        """The plan with the analysis of this key failed before it starts."""
        joints = [joint for joint in self.joints if key in joint.keys]
        keys = [key, *(joint.destination.key for joint in joints)]
        ended = [Failed(each, error) for each in self.destinations if each.key in keys and each.kind != "anat"]
        return replace(
            self,
            runs=[each for each in self.runs if each.destination.key != key],
            joints=[each for each in self.joints if each.destination.key not in keys],
            combinations=[each for each in self.combinations if each.destination.key != key],
            flips=[each for each in self.flips if each.destination.key != key],
            failed=[each for each in self.failed if each.destination.key != key] + ended,
        )

    def superseded(self) -> list[Path]:
        """The logs of the results that this plan would make again, had their inputs or options stayed."""
        wanted, settings = {destination.key for destination in self.destinations}, self.settings
        logs = []
        for log, entry in subject_entries(self.output_dir, self.label).items():
            # A refused run may come back, and its T1w's results are dear.
            if log.stem in wanted or entry["Kind"] == "anat" and self.failed:
                continue
            may_serve_others = entry["Kind"] == "anat" and (settings.session_label or settings.task)
            selected = is_selected(entry["Entities"], settings) and not (settings.bids_filter_file or may_serve_others)
            if selected or self.bids_dir and changed_source(entry, self.bids_dir):
                logs.append(log)
        return logs


def plan_subject(
    subject: Subject, settings: Settings, output_dir: Path, bids_dir: Path | None, *, hashed: bool = True
) -> SubjectPlan:
    """Plan each of a subject's analyses. One that the data cannot support is listed as failed, with its cause.

    A plan that is only to be shown need not be `hashed`, which reads every input whole.
    """
    places = Destinations(settings, output_dir, hashed)
    plan = SubjectPlan(label=subject.label, settings=settings, output_dir=output_dir, bids_dir=bids_dir)
    plan.failed.extend(
        Failed(places.of_refusal(refusal), refusal.error, unreadable=True) for refusal in subject.refusals
    )
    for run in subject.runs:
        try:
            decided = make_plan(run, settings)
            plan.runs.append(RunAnalysis(places.of_run(run, decided.constants), run, decided))
        except InputError as error:
            plan.failed.append(Failed(places.of_run(run, str(error)), error))
    t1w_files = dict.fromkeys(each.run.t1w_file for each in plan.runs if each.plan.uses_t1w)
    plan.t1ws.extend(T1wAnalysis(places.of_t1w(file), file) for file in t1w_files if file)
    plan.joints.extend(_joints(plan, places))
    plan.combinations.extend(_combinations(plan, places))
    for pair in subject.flip_pairs:
        session = [each.destination for each in plan.runs if each.run.entities.get("ses") == pair.entities.get("ses")]
        resting_first = tuple(sorted(session, key=lambda run: "task" in run.entities))
        plan.flips.append(FlipAnalysis(places.of_dual_flip(pair, resting_first), pair, resting_first))
    return plan


def _joints(plan: SubjectPlan, places: Destinations) -> Iterator[JointAnalysis]:
    analyses = {each.run.name: each for each in plan.runs}
    taken = [destination.entities for destination in plan.destinations if destination.kind == "asl"]
    for members in split_protocols([(each.run, each.plan) for each in plan.runs]):
        run, own = joint_run(members, taken), tuple(analyses[member.name] for member, _ in members)
        if run.entities in taken:
            continue
        # Each member was planned under these options, so only a model that cannot use several timings objects.
        with suppress(InputError):
            decided = make_plan(run, plan.settings)
            if decided.model_class.uses_transit_time:
                taken.append(run.entities)
                yield JointAnalysis(
                    places.of_run(run, [each.destination.fingerprint for each in own]), run, decided, own
                )


def _combinations(plan: SubjectPlan, places: Destinations) -> list[Combination]:
    """The task runs that differ only in `run`, unless a run has their shared name already."""
    tasks: dict[str, list[Destination]] = {}
    for destination, run, decided in plan.runs:
        if "run" in run.entities and decided.paradigm and not run.fast_casl:
            tasks.setdefault(places.of_combination([destination]).name, []).append(destination)
    taken = {destination.name for destination in plan.destinations if destination.kind == "asl"}
    return [
        Combination(places.of_combination(runs), tuple(runs))
        for name, runs in tasks.items()
        if len(runs) > 1 and name not in taken
    ]
