"""The participant level of a whole study, as one workflow."""

import os
from pathlib import Path

from aslflow.bids.inputs.dataset import no_asl_data, read_subject, subject_labels
from aslflow.planning.folders import check_folders
from aslflow.planning.options import check_options
from aslflow.planning.subject import plan_subject
from aslflow.settings import Settings
from aslflow.workflows.nipype import Workflow
from aslflow.workflows.publishing import workflow_name
from aslflow.workflows.subject import wire_subject, wire_subjects


def init_dataset_wf(
    bids_dir: str | Path, output_dir: str | Path, settings: Settings | None = None, name: str = "dataset_wf"
) -> Workflow:
    """Build the workflow that writes what `aslflow BIDS_DIR OUTPUT_DIR participant` writes.

    Subjects are independent, so any of Nipype's plugins runs them side by side. A node's name says what it works
    on, as `sub_01_wf.sub_01_run_2_asl_wf.asl_wf.subtract`. With the same `base_dir`, a workflow that is built and
    run again computes only what has changed. A run that fails gets its message in its log and on its page, and
    all the others finish; running the workflow then ends by raising that message.

    Parameters
    ----------
    bids_dir : the raw dataset, which is read as the workflow is built.
    output_dir : the derivative dataset.
    settings : the options; by default, the command's defaults.

    Raises
    ------
    InputError : for a wrong call, or if no ASL data are selected.

    Outputs
    -------
    out_files : the images and tables that were written.
    reports : each subject's page.
    failures : the message of each analysis that failed.
    """
    raw, output = Path(os.path.abspath(bids_dir)), Path(os.path.abspath(output_dir))
    settings = settings or Settings()
    check_folders(raw, output)
    check_options(settings, raw, output)
    plans = [
        plan_subject(read_subject(raw, label, settings), settings, output, raw)
        for label in subject_labels(raw, settings)
    ]
    if not any(plan.destinations for plan in plans):
        raise no_asl_data(raw)
    subjects = [
        wire_subject(plan, workflow_name(f"sub-{plan.label}"), superseded=superseded)
        for plan in plans
        if (superseded := plan.superseded()) or plan.destinations
    ]
    workflow = wire_subjects(subjects, name)
    # MultiProc would otherwise wait 2 s before each step.
    workflow.config["execution"]["poll_sleep_duration"] = 0.05
    return workflow
