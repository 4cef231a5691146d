"""The workflow of one fit to several runs that differ only in timing."""

from typing import Any

from aslflow.interfaces.joint import JoinRuns
from aslflow.planning.resources import run_memory
from aslflow.planning.subject import JointAnalysis, SubjectPlan
from aslflow.workflows.nipype import Workflow
from aslflow.workflows.publishing import add_publishing, opening_record, workflow_name
from aslflow.workflows.run import add_results
from aslflow.workflows.run_alignment import Aligned
from aslflow.workflows.run_flow import model_flow
from aslflow.workflows.run_model import add_model
from aslflow.workflows.run_tissues import add_tissues
from aslflow.workflows.wiring import Wiring

# The outputs of a run's workflow that a joint fit takes, each as a list over the runs.
FROM_EACH_RUN = ("record", "deltam", "repeats", "noise", "m0", "reference", "brain_mask")


def init_joint_wf(analysis: JointAnalysis, subject: SubjectPlan) -> Workflow:
    """Join the runs' differences, fit them, and write the derivatives.

    `inputnode` takes `FROM_EACH_RUN`, and the T1w's `anatomy` and `anatomy_record`. `outputnode` has `ending`.
    """
    destination, run, plan, members = analysis
    settings, first = subject.settings, members[0].plan
    wiring = Wiring(workflow_name(destination.key), run_memory(run))
    inputnode = wiring.inputnode(**dict.fromkeys((*FROM_EACH_RUN, "anatomy", "anatomy_record")))
    join = wiring.add(
        "join",
        JoinRuns(
            acquisition=plan.acquisition,
            names=[member.run.name for member in members],
            register=settings.realign,
            # An M0 from presaturated or suppressed controls differs between delays by its own error, not by gain.
            match_gain=first.m0_source != "suppressed"
            and not (first.m0_source == "control" and first.imaged.presaturated),
            record=opening_record(destination, plan.record).as_dict(),
        ),
        records=inputnode.record,
        deltam_files=inputnode.deltam,
        repeats=inputnode.repeats,
        noise_files=inputnode.noise,
        m0_files=inputnode.m0,
        reference_files=inputnode.reference,
        mask_files=inputnode.brain_mask,
    )
    images: dict[str, Any] = {
        "series": join.deltam_file,
        "mask": join.mask_file,
        "reference": join.reference_file,
        "perfusion": join.perfusion_file,
        "guide": join.guide_file,
    }
    aligned = Aligned._make(map(images.get, Aligned._fields))
    anatomy = inputnode.anatomy if plan.uses_t1w else None
    tissues = add_tissues(wiring, aligned, anatomy, inputnode.anatomy_record, run, plan, settings)
    model = add_model(wiring, aligned, tissues, join, join.m0_file, None, run, plan, settings)
    add_results(wiring, aligned, tissues, model_flow(model, plan), anatomy, run, plan, settings)
    return wiring.outputnode(ending=add_publishing(wiring, destination, subject.bids_dir, run.asl_file))
