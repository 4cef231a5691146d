"""The workflows that write derivatives: a subject's runs, and the analyses that build on their results."""

import re
from collections.abc import Sequence
from pathlib import Path

from aslflow import interfaces as steps
from aslflow.bids.derivatives.anatomical import NAMES
from aslflow.bids.derivatives.store import Destination, output_path
from aslflow.bids.inputs.run import FlipPair, Run
from aslflow.interfaces.combine import CombineRuns
from aslflow.interfaces.publishing import DrawFigures, Publish
from aslflow.planning.destinations import run_destination, t1w_destination
from aslflow.planning.plan import make_plan, plan_dual_flip
from aslflow.record import Record
from aslflow.settings import Settings
from aslflow.workflows.chain import Chain, Workflow
from aslflow.workflows.run import init_asl_wf, t1w_step


def workflow_name(destination: Destination) -> str:
    """The name of an analysis's workflow. Its fingerprint keeps Nipype's cache from serving other inputs."""
    return re.sub(r"\W", "_", destination.key, flags=re.ASCII) + f"_{destination.fingerprint[:10]}"


def init_subject_wf(
    runs: Sequence[Run], settings: Settings, output_dir: str | Path, name: str = "subject_wf"
) -> Workflow:
    """Build the workflow that analyses a subject's runs and writes their BIDS derivatives and figures.

    Each T1w is processed once for all the runs that use it, and not at all if `output_dir` has its results.
    """
    output_dir, workflow = Path(output_dir).absolute(), Workflow(name=name)
    anatomies: dict[Path, Workflow] = {}
    for run in runs:
        destination = run_destination(run, settings, output_dir)
        analysis, chain = init_asl_wf(run, settings, own_anatomy=False), Chain(workflow_name(destination))
        chain.ports["record"] = (analysis, "outputnode.record")
        writer = _publish(chain, destination)
        workflow.add_nodes([writer])
        if run.t1w_file and make_plan(run, settings).uses_t1w:
            if run.t1w_file not in anatomies:
                anatomies[run.t1w_file] = _init_t1w_wf(run.t1w_file, settings, output_dir)
            for field in ("anatomy", "anatomy_record"):
                workflow.connect(anatomies[run.t1w_file], f"outputnode.{field}", writer, f"asl_wf.inputnode.{field}")
    return workflow


def _init_t1w_wf(t1w: Path, settings: Settings, output_dir: Path) -> Workflow:
    destination = t1w_destination(t1w, settings, output_dir)
    chain, entry = Chain(workflow_name(destination), memory=2.0), destination.current()
    if entry:
        files = {key: str(path) for key, name in NAMES.items() if (path := output_path(output_dir, entry, name))}
        told = Record(methods=entry["Methods"], notes=entry["Assumptions"], problems=entry["Problems"])
        chain.inputs(anatomy=files and {"t1w": str(t1w)} | files, record=told.as_dict())
    else:
        chain.add("t1w", t1w_step(t1w, settings))
        _publish(chain, destination)
    return chain.outputs(anatomy="anatomy", anatomy_record="record")


def _publish(chain: Chain, destination: Destination) -> Workflow:
    chain.add("figures", DrawFigures(tolerant=True))
    chain.add("publish", Publish(destination=destination))
    return chain.workflow


def init_combination_wf(runs: Sequence[Destination], settings: Settings, destination: Destination) -> Workflow:
    """Build the workflow that combines the finished runs of a task by fixed effects."""
    chain = Chain(workflow_name(destination))
    chain.add("combine", CombineRuns(runs=[str(run.path(""))[:-1] for run in runs], register=settings.realign))
    return _publish(chain, destination)


def init_dual_flip_wf(
    pair: FlipPair, settings: Settings, resting: dict[str, str], destination: Destination
) -> Workflow:
    """Build the workflow of two flip angles; `resting` has the session's `rest_cbf_file` and `r1_file`, if any."""
    chain, step = Chain(workflow_name(destination)), pair.repetition_time
    paradigm, constants, record = plan_dual_flip(pair, settings, "r1_file" in resting)
    average = steps.AverageFlipRuns(
        low_files=[str(file) for file in pair.low_files],
        high_files=[str(file) for file in pair.high_files],
        limit=settings.com_limit,
        exclude=settings.on_motion == "exclude",
        record=record.as_dict(),
    )
    chain.add("average", average)
    maps = {key: file for key, file in resting.items() if key != "r1_file" or settings.t1_tissue is None}
    physics = {"t1_tissue": constants.t1_tissue, "partition_coefficient": constants.partition_coefficient}
    chain.add(
        "flow",
        steps.DualFlip(flip_angles=pair.flip_angles, repetition_time=step, paradigm=paradigm, **physics, **maps),
    )
    if pair.recording_file and not settings.transfer_function:
        transfer = steps.FitTransferFunction(
            recording_file=str(pair.recording_file),
            recording_sidecars=[str(file) for file in pair.recording_sidecars],
            run_name=" and ".join(files[0].name for files in (pair.low_files, pair.high_files)),
            repetition_time=step,
            tolerant=True,
        )
        chain.add("transfer", transfer)
    kernel = settings.transfer_function and str(settings.transfer_function)
    chain.add("deconvolve", steps.Deconvolve(repetition_time=step, kernel_file=kernel))
    chain.add("response", steps.MeasureResponse(repetition_time=step, paradigm=paradigm, tolerant=True))
    return _publish(chain, destination)
