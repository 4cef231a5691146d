"""The workflow of one ASL run: its stages in order. The modules `run_*` have the steps of each."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from aslflow import interfaces as steps
from aslflow.bids.inputs.run import Run
from aslflow.bids.names import parse_name
from aslflow.interfaces.echoes import SplitEchoes, StackEchoes
from aslflow.interfaces.spaces import ResampleMaps
from aslflow.planning.plan import make_plan
from aslflow.planning.plan_types import Plan
from aslflow.planning.resources import run_memory
from aslflow.settings import Settings
from aslflow.workflows.anatomy import t1w_step
from aslflow.workflows.nipype import Workflow
from aslflow.workflows.run_alignment import Aligned, add_alignment
from aslflow.workflows.run_flow import Flow, add_fast_casl, add_flow
from aslflow.workflows.run_tissues import Tissues, add_tissues
from aslflow.workflows.wiring import ABSENT, Port, Ports, Wiring


def init_asl_wf(
    run: Run, settings: Settings | None = None, name: str = "asl_wf", *, own_anatomy: bool = True
) -> Workflow:
    """Build the workflow from a run's series to its maps. It writes no derivatives.

    Raises `InputError` where the run cannot support the settings. Without `own_anatomy`, a parent workflow
    processes the T1w and connects `ProcessT1w`'s outputs to `inputnode.anatomy` and `.anatomy_record`.

    Inputs
    ------
    asl_file, m0_file : preset from the run; a parent workflow may connect files of the same kind.

    Outputs
    -------
    cbf, cbf_sd : CBF and its standard deviation (mL/100g/min; without M0, relative to the brain's mean).
    att, att_sd, abv : transit time and its standard deviation (s); arterial blood volume (%).
    tex, tex_sd : with several echoes, the exchange time and its standard deviation (s).
    unseen_mask : the voxels whose arrival the delays cannot see.
    deltam, m0, reference : mean differences, calibration image and reference image (the series' units).
    repeats, noise : the pairs behind each mean difference, and the standard deviation of one (the series' units).
    brain_mask, arterial_mask, tissue, r1 : masks; classes (1 grey, 2 white, 3 CSF); R1 (1/s).
    timeseries, deconvolved : flow over time (mL/100g/min).
    activation : the task's maps by name.
    confounds, quality : tables.
    record : every file, constant, assumption and flag.

    An output that the run's data do not give stays undefined.
    """
    settings = settings or Settings()
    return wire_run(run, make_plan(run, settings), settings, name, own_anatomy)


def wire_run(run: Run, plan: Plan, settings: Settings, name: str, own_anatomy: bool) -> Workflow:
    """`init_asl_wf` for a run that is planned already."""
    wiring = Wiring(name, run_memory(run))
    m0_files = [str(file) for file in run.m0_files or filter(None, [run.saturation_file])]
    inputnode = wiring.inputnode(
        asl_file=str(run.asl_file),
        m0_file=m0_files[0] if len(m0_files) == 1 else m0_files or None,
        **({} if own_anatomy else {"anatomy": None, "anatomy_record": None}),
    )
    anatomy, anatomy_record = _add_anatomy(wiring, inputnode, run, plan, settings, own_anatomy)
    aligned = add_alignment(
        wiring,
        _add_echoes(wiring, inputnode, run, plan),
        anatomy,
        run,
        replace(plan, acquisition=plan.acquired),
        settings,
    )
    aligned, second_echo = _split_echoes(wiring, aligned, plan) if plan.splits_echoes else (aligned, None)
    tissues = add_tissues(wiring, aligned, anatomy, anatomy_record, run, plan, settings)
    if run.fast_casl:
        flow = add_fast_casl(wiring, aligned, tissues, run, plan, settings)
    else:
        flow = add_flow(wiring, aligned, tissues, second_echo, run, plan, settings)
    quality = add_results(wiring, aligned, tissues, flow, anatomy, run, plan, settings)
    return wiring.outputnode(
        cbf=flow.cbf,
        cbf_sd=flow.cbf_sd,
        att=flow.att,
        att_sd=flow.att_sd,
        abv=flow.abv,
        tex=flow.tex,
        tex_sd=flow.tex_sd,
        unseen_mask=flow.unseen_mask,
        deltam=flow.deltam,
        repeats=flow.repeats,
        noise=flow.noise,
        m0=flow.m0,
        reference=aligned.reference,
        brain_mask=tissues.mask,
        arterial_mask=flow.arterial_mask,
        tissue=tissues.classes,
        r1=tissues.r1,
        timeseries=flow.timeseries,
        deconvolved=flow.deconvolved,
        activation=flow.activation,
        confounds=quality.confounds_file,
        quality=quality.quality_file,
        record=quality.record,
    )


def _add_anatomy(
    wiring: Wiring, inputnode: Ports, run: Run, plan: Plan, settings: Settings, own_anatomy: bool
) -> tuple[Port | None, Port | None]:
    """The T1w's files and its record, from a step of this workflow or from the parent's."""
    if not (plan.uses_t1w and run.t1w_file):
        return None, None
    if not own_anatomy:
        return inputnode.anatomy, inputnode.anatomy_record
    t1w = wiring.add_aside("t1w", t1w_step(run.t1w_file, settings))
    return t1w.anatomy, t1w.record


def _add_echoes(wiring: Wiring, inputnode: Ports, run: Run, plan: Plan) -> Any:
    """The inputs, with the files of all the echoes as one `asl_file`."""
    if not run.echo_files:
        return inputnode
    stack = wiring.add(
        "stack_echoes",
        StackEchoes(echo_files=[str(file) for file in run.echo_files], record=plan.record.as_dict()),
        in_file=inputnode.asl_file,
    )
    return SimpleNamespace(asl_file=stack.out_file, m0_file=inputnode.m0_file)


def _split_echoes(wiring: Wiring, aligned: Aligned, plan: Plan) -> tuple[Aligned, Port]:
    """The first echo in the series' place, and the second."""
    split = wiring.add(
        "split_echoes",
        SplitEchoes(acquisition=plan.acquired),
        in_file=aligned.series,
        shifts=aligned.shifts,
        motion=aligned.motion,
        displacement=aligned.displacement,
    )
    first = aligned._replace(
        series=split.first_file, shifts=split.shifts, motion=split.motion, displacement=split.displacement
    )
    return first, split.second_file


def add_results(
    wiring: Wiring,
    aligned: Aligned,
    tissues: Tissues,
    flow: Flow,
    anatomy: Port | None,
    run: Run,
    plan: Plan,
    settings: Settings,
) -> Ports:
    """Correct for partial volume, go to the other spaces, and measure; give the outputs of `MeasureQuality`."""
    _add_tissue_flow(wiring, tissues, flow, plan, settings)
    _add_spaces(wiring, aligned, tissues, anatomy, run, plan, settings)
    return _add_quality(wiring, aligned, tissues, flow, run, plan)


def _add_tissue_flow(wiring: Wiring, tissues: Tissues, flow: Flow, plan: Plan, settings: Settings) -> None:
    """Correct for partial volume, unless the fit has, and take the means that need a T1w."""
    corrected = ABSENT
    if settings.pvc and not plan.fits_transit:
        corrected = wiring.add(
            "partial_volume",
            steps.CorrectPartialVolume(),
            cbf_file=flow.cbf,
            mask_file=tissues.mask,
            fractions_file=tissues.fractions,
            lesion_file=tissues.lesion,
        )
    if plan.uses_t1w:
        wiring.add(
            "tissue_means",
            steps.MeasureTissues(),
            cbf_file=flow.cbf,
            mask_file=tissues.mask,
            fractions_file=tissues.fractions,
            regions_file=tissues.regions,
            arterial_file=flow.arterial_mask,
            gray_file=corrected.gray_file or flow.pure_gray,
            white_file=corrected.white_file or flow.pure_white,
        )


def _add_spaces(
    wiring: Wiring, aligned: Aligned, tissues: Tissues, anatomy: Port | None, run: Run, plan: Plan, settings: Settings
) -> None:
    template = ABSENT
    if run.human and (set(plan.spaces) - {"T1w"} or settings.atlas):
        template = wiring.add(
            "register_template",
            steps.RegisterToTemplate(tolerant=True),
            reference_file=aligned.reference,
            perfusion_file=aligned.perfusion,
            mask_file=tissues.mask,
            to_t1w=tissues.to_t1w,
        )
    if plan.spaces or settings.atlas:
        wiring.add(
            "resample",
            ResampleMaps(
                spaces=list(plan.spaces),
                atlases=[str(entry) for entry in settings.atlas],
                atlas_datasets=[str(folder) for folder in settings.derivatives],
                subject=run.entities["sub"],
                session=run.entities.get("ses"),
                t1w_session=parse_name(run.t1w_file).entities.get("ses") if run.t1w_file else None,
                tolerant=True,
            ),
            mask_file=tissues.mask,
            anatomy=anatomy,
            to_t1w=tissues.to_t1w,
            to_template=template.to_template,
        )


def _add_quality(wiring: Wiring, aligned: Aligned, tissues: Tissues, flow: Flow, run: Run, plan: Plan) -> Ports:
    return wiring.add(
        "quality",
        steps.MeasureQuality(volumes=None if run.joins_runs else len(plan.imaged.volume_types), human=run.human),
        cbf_file=flow.cbf,
        cbf_sd_file=flow.cbf_sd,
        timeseries_file=flow.timeseries,
        att_file=flow.att,
        arterial_file=flow.arterial_mask,
        outliers=flow.outliers,
        mask_file=tissues.mask,
        fractions_file=tissues.fractions,
        tissue_file=tissues.classes,
        lesion_file=tissues.lesion,
        shifts=aligned.shifts,
        motion=aligned.motion,
        displacement=aligned.displacement,
    )
