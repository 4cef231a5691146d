"""The first stage of a run: aligning its images, and finding the brain."""

from typing import NamedTuple

from aslflow import interfaces as steps
from aslflow.bids.inputs.run import Run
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
