"""All that is done for one subject: read, clear what is stale, run what is missing, report."""

import shutil
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock

from aslflow.bids.derivatives import store
from aslflow.bids.derivatives.store import Destination
from aslflow.bids.inputs.dataset import is_selected, read_subject
from aslflow.bids.inputs.run import FlipPair, Refusal, Run, Subject
from aslflow.errors import InputError, RunExcluded, explain
from aslflow.execution.outcome import Command, Outcome
from aslflow.planning import destinations
from aslflow.planning.plan import make_plan
from aslflow.record import Record
from aslflow.reports.subject_page import write_subject_page


def process_subject(
    command: Command, label: str, fatal: Mapping[str, InputError], announce: Callable[[str], None]
) -> list[Outcome]:
    """Bring a subject's derivatives up to date.

    `announce` is told the key of each analysis as it is worked on; those in `fatal` killed an earlier worker.
    """
    subject = read_subject(command.bids_dir, label, command.settings)
    folder = command.output_dir / f"sub-{label}"
    if not (subject.runs or subject.flip_pairs or subject.refusals or folder.exists()):
        return []
    store.describe_dataset(command.output_dir, command.bids_dir)
    (folder / "log").mkdir(parents=True, exist_ok=True)
    with FileLock(folder / "log" / ".lock"):
        store.remove_partial_files(folder)
        update = _Update(command, subject, fatal, announce)
        try:
            update.run()
        finally:
            update.clear_scratch()
        announce("")
        try:
            write_subject_page(command.output_dir, label)
        except OSError as error:
            return [*update.outcomes(), Outcome(f"sub-{label}.html", "failed", str(explain(error)))]
        return update.outcomes()


class _Update:
    """One pass over a subject, under its lock."""

    def __init__(
        self,
        command: Command,
        subject: Subject,
        fatal: Mapping[str, InputError],
        announce: Callable[[str], None],
    ):
        self._command, self._settings, self._output = command, command.settings, command.output_dir
        self._subject, self._fatal, self._announce = subject, fatal, announce
        self._scratch = command.scratch(f"sub-{subject.label}")
        self._wanted: dict[str, Destination] = {}
        self.errors: dict[str, InputError] = {}

    def run(self) -> None:
        self.clear_scratch()
        for refusal in self._subject.refusals:
            self._refuse(refusal)
        runs = [(run, destinations.run_destination(run, self._settings, self._output)) for run in self._subject.runs]
        pending = [(run, destination) for run, destination in runs if self._claim_run(run, destination)]
        # A refused run may come back, and its T1w's results are dear.
        self._clear_unwanted("asl", *([] if self._subject.refusals else ["anat"]))
        if pending:
            from aslflow.workflows import init_subject_wf

            build = partial(init_subject_wf, [run for run, _ in pending], self._settings, self._output)
            self._execute(build, [destination for _, destination in pending])
        self._combine([destination for _, destination in runs])
        for pair in self._subject.flip_pairs:
            self._dual_flip(pair)
        self._clear_unwanted("combined", "dualflip")

    def clear_scratch(self) -> None:
        if self._command.work_dir is None or self.errors:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def outcomes(self) -> list[Outcome]:
        outcomes = []
        for key, destination in self._wanted.items():
            entry = store.read_entry(destination.log)
            if key in self.errors:
                entry = {"Name": destination.name, "Kind": destination.kind, **_ending(self.errors[key])}
            outcomes += [Outcome.of(entry)] if destination.kind != "anat" else []
        return outcomes

    def _refuse(self, refusal: Refusal) -> None:
        kind = "dualflip" if refusal.datatype == "func" else "asl"
        destination = Destination.of(self._output, refusal.entities, kind, [], None)
        self._wanted[destination.key] = destination
        entry, raw = store.read_entry(destination.log), self._command.bids_dir
        # DataLad content that was dropped after its analysis has not changed, so its results stay.
        dropped = entry.get("Status") == "done" and any(not (raw / name).exists() for name in entry["Sources"])
        if dropped and not store.changed_source(entry, raw):
            self.errors[destination.key] = refusal.error
        else:
            self._fail(destination, refusal.error)

    def _claim_run(self, run: Run, destination: Destination) -> bool:
        self._wanted[destination.key] = destination
        try:
            uses_t1w = make_plan(run, self._settings).uses_t1w
        except InputError as error:
            self._fail(destination, error)
            return False
        if uses_t1w and run.t1w_file and self._claim_anatomy(run.t1w_file):
            store.withdraw(destination.log)
        return self._claim(destination)

    def _claim(self, destination: Destination) -> bool:
        """Note that this result is wanted; say whether it has to be computed, and if so clear the old one."""
        self._wanted[destination.key] = destination
        if destination.key in self._fatal:
            self._fail(destination, self._fatal[destination.key])
        elif not destination.current():
            store.withdraw(destination.log)
            return True
        return False

    def _claim_anatomy(self, t1w: Path) -> bool:
        """Like `_claim`. If the T1w killed a worker, the runs go on without it, and the next command tries again."""
        destination = destinations.t1w_destination(t1w, self._settings, self._output)
        if destination.key in self._fatal:
            self._wanted[destination.key] = destination
            record = Record(problems=[str(self._fatal[destination.key].about(t1w))], facts={"Killed": True})
            store.publish(record, destination)
            return False
        if store.read_entry(destination.log).get("Killed"):
            store.withdraw(destination.log)
        return self._claim(destination)

    def _fail(self, destination: Destination, error: InputError) -> None:
        self.errors[destination.key] = error
        with suppress(OSError):
            store.withdraw(destination.log)
            ending = _ending(error)
            destination.write_entry(ending.pop("Status"), **ending)

    def _execute(self, build: Callable[[], Any], results: list[Destination]) -> None:
        from aslflow.execution.engine import run_linear
        from aslflow.workflows.subject import workflow_name

        names = {workflow_name(destination): key for key, destination in self._wanted.items()}

        def key_of(node: str) -> str:
            return next((names[part] for part in node.split(".") if part in names), "")

        try:
            found, _ = run_linear(
                build(), self._scratch, self._command.verbose, lambda node: self._announce(key_of(node))
            )
        except InputError as error:
            found = {"": error}
        errors = {key_of(node): error for node, error in reversed(found.items())}
        for destination in results:
            if destination.key in errors or not destination.current():
                cause = errors.get(destination.key) or next(iter(errors.values()))
                self._fail(destination, cause.about(self._command.bids_dir / next(iter(destination.sources))))

    def _combine(self, runs: list[Destination]) -> None:
        tasks: dict[str, list[Destination]] = {}
        for run in runs:
            if "run" in run.entities and "Contrasts" in store.read_entry(run.log):
                tasks.setdefault(destinations.combination_destination([run]).name, []).append(run)
        for name, members in tasks.items():
            destination = destinations.combination_destination(members)
            if len(members) > 1 and name not in {run.name for run in runs} and self._claim(destination):
                from aslflow.workflows.subject import init_combination_wf

                self._execute(partial(init_combination_wf, members, self._settings, destination), [destination])

    def _dual_flip(self, pair: FlipPair) -> None:
        from aslflow.workflows.subject import init_dual_flip_wf

        resting = self._resting_maps(pair)
        destination = destinations.dual_flip_destination(pair, self._settings, resting, self._output)
        if self._claim(destination):
            self._execute(partial(init_dual_flip_wf, pair, self._settings, resting, destination), [destination])

    def _resting_maps(self, pair: FlipPair) -> dict[str, str]:
        """The CBF and R1 of the session's ASL run; of several, one that has both and no task."""
        options: list[dict[str, str]] = [{}]
        for run in sorted(self._subject.runs, key=lambda run: "task" in run.entities):
            entry = store.read_entry(self._wanted[f"{run.name}_asl"].log)
            if entry and run.entities.get("ses") == pair.entities.get("ses"):
                names = {"rest_cbf_file": "cbf", "r1_file": "R1map"}
                options.append(
                    {
                        key: str(path)
                        for key, name in names.items()
                        if (path := store.output_path(self._output, entry, name))
                    }
                )
        return max(options, key=len)

    def _clear_unwanted(self, *kinds: str) -> None:
        """Remove the results that this command would have made again, had their inputs or options stayed."""
        settings = self._settings
        for log, entry in store.subject_entries(self._output, self._subject.label).items():
            if entry["Kind"] in kinds and log.stem not in self._wanted:
                # A T1w may serve runs that were not selected.
                shared = entry["Kind"] == "anat" and (settings.session_label or settings.task)
                selected = is_selected(entry["Entities"], settings) and not (settings.bids_filter_file or shared)
                if selected or store.changed_source(entry, self._command.bids_dir):
                    store.withdraw(log)


def _ending(error: InputError) -> dict[str, str]:
    return {"Status": "excluded" if isinstance(error, RunExcluded) else "failed", "Error": str(error)}
