"""The analyses that build on finished runs: fixed effects, and two flip angles.

Each workflow's `inputnode.endings` takes those of the runs that are being made, and its `outputnode.ending`
tells how it ended itself.
"""

from aslflow import interfaces as steps
from aslflow.interfaces.combine import CombineRuns
from aslflow.interfaces.finished import FindRestingMaps, FindTaskRuns
from aslflow.planning.subject import Combination, FlipAnalysis, SubjectPlan
from aslflow.workflows.nipype import Workflow
from aslflow.workflows.publishing import add_publishing, opening_record, workflow_name
from aslflow.workflows.wiring import ABSENT, Wiring


def init_combination_wf(analysis: Combination, plan: SubjectPlan) -> Workflow:
    """Combine the runs of a task by fixed effects."""
    destination = analysis.destination
    wiring = Wiring(workflow_name(destination.key))
    inputnode = wiring.inputnode(endings=None)
    found = wiring.add(
        "find_runs",
        FindTaskRuns(runs=list(analysis.runs), record=opening_record(destination).as_dict()),
        endings=inputnode.endings,
    )
    wiring.add("combine", CombineRuns(register=plan.settings.realign), runs=found.runs)
    return wiring.outputnode(ending=add_publishing(wiring, destination, plan.bids_dir, None, found.sources))


def init_dual_flip_wf(analysis: FlipAnalysis, plan: SubjectPlan) -> Workflow:
    """Compute flow changes from BOLD runs at two flip angles, and remove their lag."""
    destination, pair, runs = analysis
    settings, step = plan.settings, pair.repetition_time
    wiring = Wiring(workflow_name(destination.key))
    inputnode = wiring.inputnode(endings=None)
    rest = wiring.add(
        "find_rest",
        FindRestingMaps(runs=list(runs), pair=pair, settings=settings, record=opening_record(destination).as_dict()),
        endings=inputnode.endings,
    )
    average = wiring.add(
        "average",
        steps.AverageFlipRuns(
            low_files=[str(file) for file in pair.low_files],
            high_files=[str(file) for file in pair.high_files],
            limit=settings.com_limit,
            exclude=settings.on_motion == "exclude",
        ),
    )
    flow = wiring.add(
        "flow",
        steps.DualFlip(flip_angles=pair.flip_angles, repetition_time=step),
        low_file=average.low_file,
        high_file=average.high_file,
        mask_file=average.mask_file,
        paradigm=rest.paradigm,
        t1_tissue=rest.t1_tissue,
        partition_coefficient=rest.partition_coefficient,
        r1_file=rest.r1_file,
        rest_cbf_file=rest.rest_cbf_file,
    )
    series = {"timeseries_file": flow.timeseries_file, "mask_file": average.mask_file, "active_file": flow.active_file}
    transfer = ABSENT
    if pair.recording_file and not settings.transfer_function:
        fit = steps.FitTransferFunction(
            recording_file=str(pair.recording_file),
            recording_sidecars=[str(file) for file in pair.recording_sidecars],
            run_name=" and ".join(files[0].name for files in (pair.low_files, pair.high_files)),
            repetition_time=step,
            tolerant=True,
        )
        transfer = wiring.add("transfer", fit, **series)
    given_kernel = settings.transfer_function and str(settings.transfer_function)
    deconvolve = wiring.add(
        "deconvolve",
        steps.Deconvolve(repetition_time=step, kernel_file=given_kernel),
        **series,
        kernel_file=transfer.kernel_file,
    )
    wiring.add(
        "response",
        steps.MeasureResponse(repetition_time=step, tolerant=True),
        **series,
        paradigm=rest.paradigm,
        bold_file=flow.bold_file,
        deconvolved_file=deconvolve.deconvolved_file,
    )
    return wiring.outputnode(ending=add_publishing(wiring, destination, plan.bids_dir, pair.low_files[0]))
