"""The workflow of one subject: all its analyses, their derivatives, and its page."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from aslflow.bids.derivatives.store import Destination
from aslflow.bids.inputs.dataset import read_subject
from aslflow.bids.inputs.run import Run, Subject
from aslflow.interfaces.publishing import Publish, RaiseFailures, ReportSubject
from aslflow.planning.subject import Failed, JointAnalysis, RunAnalysis, SubjectPlan, plan_subject
from aslflow.record import Record, as_failure
from aslflow.settings import Settings
from aslflow.workflows.across_runs import init_combination_wf, init_dual_flip_wf
from aslflow.workflows.anatomy import init_finished_t1w_wf, init_t1w_wf
from aslflow.workflows.joint import FROM_EACH_RUN, init_joint_wf
from aslflow.workflows.nipype import Workflow
from aslflow.workflows.publishing import add_publishing, opening_record, workflow_name
from aslflow.workflows.run import wire_run
from aslflow.workflows.wiring import ABSENT, Port, Ports, Wiring


def init_subject_wf(
    runs: Sequence[Run], settings: Settings, output_dir: str | Path, name: str = "subject_wf"
) -> Workflow:
    """Build the workflow that analyses a subject's runs, and writes all that the command would write for them.

    That is their BIDS derivatives; a joint fit of runs that differ in timing; fixed effects over the runs of a task;
    two flip angles, if `settings` ask for them; and the subject's page. Each T1w is processed once, and not at all
    if `output_dir` has its results. A run that fails does not stop the others; running the workflow then ends by
    raising its message.

    Parameters
    ----------
    runs : from `find_runs`, `read_subject` or `describe_run`.
    settings : the options.
    output_dir : the derivative dataset.

    Raises
    ------
    InputError : where a run cannot support the settings.

    Outputs
    -------
    out_files : the images and tables that were written.
    report : the subject's page; a list of pages, if the runs are of several subjects.
    failures : the message of each analysis that failed.
    """
    plans = [
        plan_subject(subject, settings, Path(output_dir).absolute(), subject.runs[0].bids_dir)
        for subject in _subjects(runs, settings)
    ]
    for failed in (failed for plan in plans for failed in plan.failed if not failed.unreadable):
        raise failed.error
    workflows = [
        wire_subject(
            plan,
            name if len(plans) == 1 else workflow_name(f"sub-{plan.label}"),
            finished=[t1w.destination.key for t1w in plan.t1ws if t1w.is_finished()],
        )
        for plan in plans
    ]
    return workflows[0] if len(workflows) == 1 else wire_subjects(workflows, name, reports="report")


def _subjects(runs: Sequence[Run], settings: Settings) -> list[Subject]:
    """The runs by subject, each with the BOLD runs of its dataset if two flip angles are asked for."""
    subjects: dict[str, Subject] = {}
    for run in runs:
        subjects.setdefault(run.entities["sub"], Subject(run.entities["sub"])).runs.append(run)
    for subject in subjects.values():
        if settings.dual_flip and (bids_dir := subject.runs[0].bids_dir):
            whole = read_subject(bids_dir, subject.label, settings)
            subject.flip_pairs = whole.flip_pairs
            subject.refusals = [refusal for refusal in whole.refusals if refusal.datatype == "func"]
    return list(subjects.values())


def wire_subjects(workflows: Sequence[Workflow], name: str, reports: str = "reports") -> Workflow:
    """Subjects' workflows side by side, with their outputs joined. `reports` names the field of their pages."""
    wiring = Wiring(name)
    subjects = [wiring.nest(workflow) for workflow in workflows]
    return wiring.outputnode(
        out_files=wiring.merge("out_files", [subject.out_files for subject in subjects]),
        failures=wiring.merge("failures", [subject.failures for subject in subjects]),
        **{reports: wiring.merge("reports", [subject.report for subject in subjects])},
    )


def wire_subject(
    plan: SubjectPlan, name: str, finished: Collection[str] = (), superseded: Sequence[Path] = (), raises: bool = True
) -> Workflow:
    """The workflow of a planned subject.

    Parameters
    ----------
    finished : the keys of the analyses whose derivatives are up to date, and that get no steps.
    superseded : the logs of the results to remove.
    raises : whether a last node raises the messages of any failures.
    """
    wiring = Wiring(name)
    endings = {failed.destination.key: _add_failure(wiring, failed, plan) for failed in plan.failed}
    anatomies: dict[Path | None, Ports] = {}
    for t1w in plan.t1ws:
        is_finished = t1w.destination.key in finished
        anatomies[t1w.file] = wiring.nest((init_finished_t1w_wf if is_finished else init_t1w_wf)(t1w, plan))
        endings |= {} if is_finished else {t1w.destination.key: anatomies[t1w.file].ending}

    def nest_with_anatomy(
        workflow: Workflow, analysis: RunAnalysis | JointAnalysis, into: str, **feeds: Port | None
    ) -> Ports:
        anatomy = anatomies[analysis.run.t1w_file] if analysis.plan.uses_t1w else ABSENT
        outputs = wiring.nest(workflow, into, anatomy=anatomy.anatomy, anatomy_record=anatomy.record, **feeds)
        endings[analysis.destination.key] = outputs.ending
        return outputs

    results = {
        analysis.destination.key: nest_with_anatomy(
            _init_published_run_wf(analysis, plan), analysis, "asl_wf.inputnode"
        )
        for analysis in plan.runs
        if analysis.destination.key not in finished
    }
    for joint in (each for each in plan.joints if each.destination.key not in finished):
        workflow, members = init_joint_wf(joint, plan), [results[each.destination.key] for each in joint.members]
        lists = {
            field: wiring.merge(f"{field}_for_{workflow.name}", [getattr(member, field) for member in members])
            for field in FROM_EACH_RUN
        }
        nest_with_anatomy(workflow, joint, "inputnode", **lists)

    def add_later(workflow: Workflow, destination: Destination, runs: Sequence[Destination]) -> None:
        before = wiring.merge(f"before_{workflow.name}", [endings[run.key] for run in runs if run.key in endings])
        endings[destination.key] = wiring.nest(workflow, endings=before).ending

    for combination in (each for each in plan.combinations if each.destination.key not in finished):
        add_later(init_combination_wf(combination, plan), combination.destination, combination.runs)
    for flips in (each for each in plan.flips if each.destination.key not in finished):
        add_later(init_dual_flip_wf(flips, plan), flips.destination, flips.runs)
    report = wiring.add_aside(
        "report",
        ReportSubject(
            subject_dir=str(plan.output_dir / f"sub-{plan.label}"), superseded=[str(log) for log in superseded]
        ),
        endings=wiring.merge("endings", list(endings.values())),
    )
    if raises:
        wiring.add_aside("raise_failures", RaiseFailures(), failures=report.failures)
    return wiring.outputnode(out_files=report.out_files, report=report.report_file, failures=report.failures)


def _init_published_run_wf(analysis: RunAnalysis, subject: SubjectPlan) -> Workflow:
    destination, run, plan = analysis
    wiring = Wiring(workflow_name(destination.key))
    opened = replace(plan, record=opening_record(destination, plan.record))
    outputs = wiring.nest(wire_run(run, opened, subject.settings, "asl_wf", own_anatomy=False))
    wiring.record = outputs.record
    ending = add_publishing(wiring, destination, subject.bids_dir, run.asl_file)
    return wiring.outputnode(ending=ending, **{field: getattr(outputs, field) for field in FROM_EACH_RUN})


def _add_failure(wiring: Wiring, failed: Failed, plan: SubjectPlan) -> Port:
    log = Publish(
        destination=failed.destination,
        record=Record(failure=as_failure(failed.error)).as_dict(),
        bids_dir=plan.bids_dir and str(plan.bids_dir),
        spares_dropped=failed.unreadable,
    )
    return wiring.add_aside(workflow_name(failed.destination.key).replace("_wf", "_failure"), log).ending
