"""The step of a run that turns mean differences into flow."""

from dataclasses import replace
from typing import Any

import numpy as np

from aslflow import interfaces as steps
from aslflow.bids.inputs.m0_volumes import M0Volume
from aslflow.bids.inputs.run import Run
from aslflow.planning.plan_types import Plan
from aslflow.settings import Settings
from aslflow.workflows.run_alignment import Aligned
from aslflow.workflows.run_tissues import Tissues
from aslflow.workflows.wiring import Port, Ports, Wiring

_R1_KINDS = {"saturation": "rf_on", "m0": "apparent", "control": "apparent"}


def physics_inputs(plan: Plan, settings: Settings) -> dict[str, Any]:
    """What every model's step is given."""
    r1_kind = _R1_KINDS.get(plan.r1_source or "", "true")
    one_t1 = settings.t1_tissue is not None
    return {"acquisition": plan.acquisition, "constants": plan.constants, "r1_kind": r1_kind, "one_t1": one_t1}


def tissue_feeds(tissues: Tissues, settings: Settings) -> dict[str, Port | None]:
    """The voxels of every model's step, and what gives their T1. `--t1-tissue` beats a measured R1."""
    r1 = tissues.r1 if settings.t1_tissue is None else None
    return {"mask_file": tissues.mask, "r1_file": r1, "fractions_file": tissues.fractions}


def add_model(
    wiring: Wiring,
    aligned: Aligned,
    tissues: Tissues,
    subtract: Ports,
    m0: Port | None,
    arterial_mask: Port | None,
    run: Run,
    plan: Plan,
    settings: Settings,
) -> Ports:
    """Solve the model, or fit it."""
    measurements = {
        "deltam_file": subtract.deltam_file,
        "repeats": subtract.repeats,
        "differences_file": subtract.differences_file,
        "difference_volumes": subtract.difference_volumes,
        "m0_file": m0,
        **tissue_feeds(tissues, settings),
    }
    inputs = physics_inputs(plan, settings) | {"model": plan.model}
    if isinstance(settings.dispersion, int | float) and (plan.fits_transit or plan.att):
        inputs["dispersion"] = settings.dispersion
    if not (plan.fits_transit or plan.model_class.fits_exchange_time):
        return wiring.add(
            "cbf",
            steps.ComputeCBF(att=plan.att, **inputs),
            **measurements,
            control_file=subtract.control_file,
            inversion_file=tissues.inversion,
        )
    inputs |= {
        "spatial_prior": settings.spatial_prior,
        "pooled": settings.transit == "pooled",
        "fit_dispersion": settings.dispersion == "fit" and plan.fits_transit,
        "pvc": settings.pvc and plan.fits_transit,
    }
    measurements |= {
        "noise_file": subtract.noise_file,
        "guide_file": aligned.guide,
        "tissue_file": tissues.classes,
        "arterial_file": arterial_mask,
        "lesion_file": tissues.lesion,
    }
    if not plan.model_class.fits_exchange_time:
        return wiring.add("cbf", steps.FitTransitTime(**inputs), **measurements)
    static, echoes = (
        (None, None) if settings.t2_tissue else _static_echoes(wiring, aligned, subtract, run, plan, settings)
    )
    step = steps.FitExchangeTime(att=plan.att, static_echoes=echoes, **inputs)
    return wiring.add("cbf", step, **measurements, static_file=static)


def _static_echoes(
    wiring: Wiring, aligned: Aligned, subtract: Ports, run: Run, plan: Plan, settings: Settings
) -> tuple[Port | None, list[float] | None]:
    """The images whose decay gives the T2 of tissue, M0 before controls; and each volume's echo time (s), or 0."""
    if run.joins_runs:
        return None, None
    m0_echoes = _m0_echoes(run, plan)
    if len(set(m0_echoes.values())) > 1:
        files = [str(file) for file in run.m0_files]
        step = steps.AlignM0(
            in_files=files or None, acquisition=plan.acquired, volumes=list(m0_echoes), register=settings.realign
        )
        m0 = wiring.add_aside(
            "align_m0_echoes",
            step,
            record=wiring.record,
            raw_file=aligned.series,
            series_file=aligned.series,
            mask_file=aligned.mask,
        )
        return m0.m0_series_file, list(m0_echoes.values())
    timings = plan.imaged.timings
    # Suppression leaves most in the last image; what two echoes show of it could be CSF alone.
    echoes = [timing.echo * (timing[:3] == timings[-1][:3]) for timing in timings]
    if not plan.imaged.has_pairs or np.count_nonzero(echoes) < 2 + plan.imaged.suppressed:
        return None, None
    return subtract.control_file, echoes


def _m0_echoes(run: Run, plan: Plan) -> dict[int, float]:
    """The echo time (s) of each M0 volume that differs in nothing else from the one that calibrates."""

    def without_echo(volume: M0Volume) -> M0Volume:
        return replace(volume, file=run.asl_file, readout=replace(volume.readout, echo_time=None))

    if not (run.m0_volumes and plan.m0.volumes):
        return {}
    chosen = without_echo(run.m0_volumes[plan.m0.volumes[0]])
    alike = ((place, volume) for place, volume in enumerate(run.m0_volumes) if without_echo(volume) == chosen)
    return {place: volume.readout.echo_time for place, volume in alike if volume.readout.echo_time}
