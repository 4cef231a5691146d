"""The first stage of a run: aligning its images, and finding the brain."""

from typing import NamedTuple

from aslflow import interfaces as steps
from aslflow.bids.inputs.fieldmap import FieldMap
from aslflow.bids.inputs.run import Run
from aslflow.interfaces.distortion import PlaceField, Unwarp
from aslflow.interfaces.partner import ScalePartner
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


def add_alignment(
    wiring: Wiring, inputnode: Ports, anatomy: Port | None, run: Run, plan: Plan, settings: Settings
) -> Aligned:
    """Load the series, check and correct its motion and distortion, bring M0 onto it, and find the brain."""
    acquisition = plan.acquisition
    load = _add_loading(wiring, inputnode, run, plan)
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
    field = _add_field(wiring, load, anatomy, run.fieldmap, run, plan) if run.fieldmap else ABSENT
    encoding = run.fieldmap and run.fieldmap.encoding
    realign = unwarp = ABSENT
    if settings.realign and acquisition.has_pairs:
        realign = wiring.add(
            "realign",
            steps.Realign(acquisition=acquisition, two_runs=run.fast_casl, paradigm=plan.paradigm, encoding=encoding),
            in_file=load.series_file,
            mask_file=load.mask_file,
            passed=check.passed,
            field_file=field.field_file,
        )
    elif run.fieldmap:
        unwarp = wiring.add(
            "unwarp",
            Unwarp(acquisition=acquisition, encoding=encoding),
            in_file=load.series_file,
            field_file=field.field_file,
        )
    series = realign.out_file or unwarp.out_file or load.series_file
    m0_series, saturation_series = _add_m0(wiring, inputnode, load, field, series, run, plan, settings)
    mask = wiring.add(
        "mask",
        steps.BrainMask(acquisition=acquisition),
        in_file=series,
        gaps_file=field.gaps_file or load.gaps_file,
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


def _add_loading(wiring: Wiring, inputnode: Ports, run: Run, plan: Plan) -> Ports:
    """Load the series, followed by any partner on the same scale."""
    shared = {"acquisition": plan.acquisition, "record": plan.record.as_dict()}
    partner, scaled = run.partner_file and str(run.partner_file), ABSENT
    if plan.partner_gain != 1:
        scaled = wiring.add("scale_partner", ScalePartner(in_file=partner, gain=plan.partner_gain, **shared))
    step = LoadSeries(partner_file=None if scaled.out_file else partner, **shared)
    return wiring.add("load", step, in_file=inputnode.asl_file, partner_file=scaled.out_file)


def _add_field(wiring: Wiring, load: Ports, anatomy: Port | None, fieldmap: FieldMap, run: Run, plan: Plan) -> Ports:
    """Estimate the field, and place it on the series. If either fails, the run goes on without it."""
    estimate = wiring.add(
        "estimate_field",
        steps.EstimateField(
            epi_files=[str(epi.file) for epi in fieldmap.epis] or None,
            directions=[epi.encoding.direction for epi in fieldmap.epis],
            readout_times=[epi.encoding.readout_time for epi in fieldmap.epis],
            epi_volumes=[list(epi.volumes) for epi in fieldmap.epis],
            phase_files=[str(file) for file in fieldmap.phase_files] or None,
            echo_times=list(fieldmap.echo_times),
            fieldmap_file=fieldmap.fieldmap_file and str(fieldmap.fieldmap_file),
            units=fieldmap.units,
            magnitude_file=fieldmap.magnitude_file and str(fieldmap.magnitude_file),
            tolerant=True,
        ),
    )
    has_scan = bool(run.m0_files and plan.m0.encodings and run.m0_volumes)
    return wiring.add(
        "place_field",
        PlaceField(
            acquisition=plan.acquisition,
            encoding=fieldmap.encoding,
            m0_file=str(run.m0_volumes[plan.m0.volumes[0]].file) if has_scan else None,
            m0_encoding=plan.m0.encodings[0] if has_scan else None,
            if_distorted=plan.calibration.if_distorted,
            tolerant=True,
        ),
        field_file=estimate.field_file,
        image_file=estimate.image_file,
        series_file=load.series_file,
        mask_file=load.mask_file,
        gaps_file=load.gaps_file,
        anatomy=anatomy,
    )


def _add_m0(
    wiring: Wiring, inputnode: Ports, load: Ports, field: Ports, series: Port, run: Run, plan: Plan, settings: Settings
) -> tuple[Port | None, Port | None]:
    """The M0 volumes and the saturation series on the series' grid. `inputnode.m0_file` is the first, if any."""
    shared = {"acquisition": plan.acquisition, "register": settings.realign}
    m0 = saturation = ABSENT
    if plan.m0.times:
        m0 = wiring.add(
            "align_m0",
            steps.AlignM0(
                volumes=list(plan.m0.volumes), gains=list(plan.m0.gains), encodings=list(plan.m0.encodings), **shared
            ),
            in_files=inputnode.m0_file if run.m0_files or not run.saturation_file else None,
            raw_file=load.series_file,
            series_file=series,
            mask_file=field.mask_file or load.mask_file,
            field_file=field.field_file,
        )
    if run.saturation_file:
        matching = {"gains": list(plan.saturation.gains) or None, "encodings": list(plan.saturation.encodings)}
        saturation = wiring.add(
            "align_saturation",
            steps.AlignM0(in_files=str(run.saturation_file) if run.m0_files else None, **matching, **shared),
            in_files=None if run.m0_files else inputnode.m0_file,
            series_file=series,
            mask_file=field.mask_file or load.mask_file,
            field_file=field.field_file,
        )
    return m0.m0_series_file, saturation.m0_series_file
