"""The second stage of a run: what the T1w and the relaxation tell of each voxel."""

from typing import NamedTuple

from aslflow import interfaces as steps
from aslflow.bids.inputs.run import Run
from aslflow.bids.names import parse_name
from aslflow.interfaces.relaxation_map import RegisterToR1Map
from aslflow.planning.plan_types import Plan
from aslflow.settings import Settings
from aslflow.workflows.run_alignment import Aligned
from aslflow.workflows.wiring import ABSENT, Port, Ports, Wiring


class Tissues(NamedTuple):
    """What the T1w and the relaxation tell of each voxel. `series` has its sign back where FAIR lost it."""

    series: Port
    mask: Port
    to_t1w: Port | None
    fractions: Port | None
    classes: Port | None
    regions: Port | None
    lesion: Port | None
    r1: Port | None
    fitted_m0: Port | None
    inversion: Port | None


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
        mask = wiring.add("clean_mask", steps.CleanMask(), mask_file=mask, brain_file=register.brain_file).mask_file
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
        regions=register.regions_file,
        lesion=register.lesion_file,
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
