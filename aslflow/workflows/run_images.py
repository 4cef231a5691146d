"""The first stages of a run: aligning its images, finding the brain, and telling the tissues apart."""

from typing import NamedTuple

from aslflow import interfaces as steps
from aslflow.bids.inputs.run import Run
from aslflow.bids.names import parse_name
from aslflow.interfaces.relaxation_map import RegisterToR1Map
from aslflow.interfaces.series import LoadSeries
from aslflow.planning.plan_types import Plan
from aslflow.settings import Settings
from aslflow.workflows.wiring import ABSENT, Port, Ports, Wiring


class Aligned(NamedTuple):
    """The run's images on one grid, the brain in them, and the motion that was found."""

    series: Port
    m0_series: Port | None
    saturation_series: Port | None
    mask: Port
    reference: Port
    perfusion: Port
    guide: Port
    shifts: Port
    motion: Port | None
    displacement: Port | None


class Tissues(NamedTuple):
    """What the T1w and the relaxation tell of each voxel. `series` has its sign back where FAIR lost it."""

    series: Port
    mask: Port
    to_t1w: Port | None
    fractions: Port | None
    classes: Port | None
    r1: Port | None
    fitted_m0: Port | None
    inversion: Port | None


def add_alignment(wiring: Wiring, inputnode: Ports, run: Run, plan: Plan, settings: Settings) -> Aligned:
    """Load the series, check and correct its motion, bring M0 onto it, and find the brain."""
    acquisition, partner = plan.acquisition, run.partner_file and str(run.partner_file)
    load = wiring.add(
        "load",
        LoadSeries(acquisition=acquisition, partner_file=partner, record=plan.record.as_dict()),
        in_file=inputnode.asl_file,
    )
    check = wiring.add(
        "center_of_mass",
        steps.CenterOfMassCheck(
            acquisition=acquisition,
            limit=settings.com_limit,
            exclude=settings.on_motion == "exclude",
            one_contrast=run.fast_casl,
        ),
        in_file=load.series_file,
        mask_file=load.mask_file,
    )
    realign = ABSENT
    if settings.realign and acquisition.has_pairs:
        realign = wiring.add(
            "realign",
            steps.Realign(acquisition=acquisition, two_runs=run.fast_casl, paradigm=plan.paradigm),
            in_file=load.series_file,
            mask_file=load.mask_file,
            passed=check.passed,
        )
    series = realign.out_file or load.series_file
    m0_series, saturation_series = _add_m0(wiring, inputnode, load, series, run, plan, settings)
    mask = wiring.add(
        "mask",
        steps.BrainMask(acquisition=acquisition),
        in_file=series,
        gaps_file=load.gaps_file,
        m0_series_file=m0_series or saturation_series,
    )
    return Aligned(
        series=series,
        m0_series=m0_series,
        saturation_series=saturation_series,
        mask=mask.mask_file,
        reference=mask.reference_file,
        perfusion=mask.perfusion_file,
        guide=mask.guide_file,
        shifts=check.shifts,
        motion=realign.motion,
        displacement=realign.displacement,
    )


def _add_m0(
    wiring: Wiring, inputnode: Ports, load: Ports, series: Port, run: Run, plan: Plan, settings: Settings
) -> tuple[Port | None, Port | None]:
    """The M0 volumes and the saturation series on the series' grid. `inputnode.m0_file` is the first, if any."""
    shared = {"acquisition": plan.acquisition, "register": settings.realign}
    m0 = saturation = ABSENT
    if plan.m0.times:
        m0 = wiring.add(
            "align_m0",
            steps.AlignM0(volumes=list(plan.m0.volumes), gains=list(plan.m0.gains), **shared),
            in_files=inputnode.m0_file if run.m0_files or not run.saturation_file else None,
            raw_file=load.series_file,
            series_file=series,
            mask_file=load.mask_file,
        )
    if run.saturation_file:
        saturation = wiring.add(
            "align_saturation",
            steps.AlignM0(in_files=str(run.saturation_file) if run.m0_files else None, **shared),
            in_files=None if run.m0_files else inputnode.m0_file,
            series_file=series,
            mask_file=load.mask_file,
        )
    return m0.m0_series_file, saturation.m0_series_file


def add_tissues(
    wiring: Wiring,
    aligned: Aligned,
    anatomy: Port | None,
    anatomy_record: Port | None,
    run: Run,
    plan: Plan,
    settings: Settings,
) -> Tissues:
    """Register to the T1w, measure R1, and classify the voxels by one of the two."""
    register = segment = ABSENT
    mask = aligned.mask
    if plan.uses_t1w:
        register = wiring.add(
            "register",
            steps.RegisterToT1w(segment=plan.segmentation == "t1w", tolerant=True),
            anatomy=anatomy,
            anatomy_record=anatomy_record,
            reference_file=aligned.reference,
            perfusion_file=aligned.perfusion,
            mask_file=aligned.mask,
        )
    relaxation = _add_r1(wiring, aligned, mask, run, plan) if plan.r1_source else ABSENT
    if plan.segmentation == "r1":
        segment = wiring.add(
            "segment",
            steps.SegmentR1(
                field_strength=plan.acquisition.field_strength,
                gray_band=settings.r1_gm,
                white_band=settings.r1_wm,
                required=settings.segmentation == "r1",
            ),
            r1_file=relaxation.r1_file,
            saturation_ratio_file=relaxation.saturation_ratio_file,
            mask_file=mask,
        )
    return Tissues(
        series=relaxation.signed_file if plan.r1_source == "inversion" else aligned.series,
        mask=mask,
        to_t1w=register.to_t1w,
        fractions=register.fractions_file,
        classes=segment.tissue_file or register.tissue_file,
        r1=relaxation.r1_file,
        fitted_m0=relaxation.fitted_m0_file,
        inversion=relaxation.inversion_file,
    )


def _add_r1(wiring: Wiring, aligned: Aligned, mask: Port, run: Run, plan: Plan) -> Ports:
    source, placed = str(plan.r1_source), ABSENT
    if source == "map" and run.relaxation_file:
        same_session = parse_name(run.relaxation_file).entities.get("ses") == run.entities.get("ses")
        placed = wiring.add(
            "register_r1_map",
            RegisterToR1Map(in_file=str(run.relaxation_file), same_session=same_session, tolerant=True),
            reference_file=aligned.reference,
            perfusion_file=aligned.perfusion,
            mask_file=mask,
        )
    images = {"saturation": aligned.saturation_series, "m0": aligned.m0_series, "map": placed.map_file}
    return wiring.add(
        "fit_r1",
        steps.FitR1(
            source=source,
            times=list({"saturation": run.saturation_times, "m0": plan.m0.times}.get(source, ())),
            m0_times=[] if plan.m0.preparation_times else list(plan.m0.times),
            acquisition=plan.acquisition,
            tolerant=source == "map",
        ),
        in_file=images.get(source, aligned.series),
        m0_series_file=aligned.m0_series,
        to_t1w=placed.to_map,
        mask_file=mask,
    )
