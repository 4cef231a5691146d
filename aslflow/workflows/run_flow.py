"""The middle stages of a run: from aligned images to flow, transit time and activation."""

from typing import NamedTuple

import numpy as np

from aslflow import interfaces as steps
from aslflow.bids.inputs.run import Run
from aslflow.interfaces.flow import ScannerCBF
from aslflow.planning.plan_types import Plan
from aslflow.settings import Settings
from aslflow.workflows.run_alignment import Aligned
from aslflow.workflows.run_model import add_model, physics_inputs, tissue_feeds
from aslflow.workflows.run_tissues import Tissues
from aslflow.workflows.wiring import ABSENT, Port, Ports, Wiring


class Flow(NamedTuple):
    """What the model gave, and what it was computed from."""

    cbf: Port
    cbf_sd: Port | None = None
    att: Port | None = None
    att_sd: Port | None = None
    abv: Port | None = None
    tex: Port | None = None
    tex_sd: Port | None = None
    unseen_mask: Port | None = None
    pure_gray: Port | None = None
    pure_white: Port | None = None
    timeseries: Port | None = None
    deconvolved: Port | None = None
    activation: Port | None = None
    deltam: Port | None = None
    repeats: Port | None = None
    noise: Port | None = None
    m0: Port | None = None
    arterial_mask: Port | None = None
    outliers: Port | None = None


def add_flow(
    wiring: Wiring,
    aligned: Aligned,
    tissues: Tissues,
    second_echo: Port | None,
    run: Run,
    plan: Plan,
    settings: Settings,
) -> Flow:
    """Subtract, calibrate, apply the model, and fit any task."""
    subtract = _add_subtraction(wiring, aligned, tissues, plan, settings) if plan.acquisition.timings else ABSENT
    calibrate = arteries = ABSENT
    if plan.m0_source and (plan.uses_m0 or plan.finds_arteries):
        calibrate = _add_calibration(wiring, aligned, tissues, subtract, run, plan, settings)
    if plan.finds_arteries:
        arteries = wiring.add(
            "arteries",
            steps.FindArteries(acquisition=plan.acquisition, threshold=settings.arterial_fraction),
            deltam_file=subtract.deltam_file,
            m0_file=calibrate.m0_file,
            mask_file=tissues.mask,
            tissue_file=tissues.classes,
        )
    if not plan.model_class.uses_differences:
        stored = wiring.add(
            "cbf", ScannerCBF(acquisition=plan.acquisition), in_file=tissues.series, mask_file=tissues.mask
        )
        return Flow(stored.cbf_file, deltam=subtract.deltam_file, outliers=subtract.outliers)
    model = add_model(
        wiring, aligned, tissues, subtract, calibrate.m0_file, arteries.arterial_file, run, plan, settings
    )
    task = ABSENT
    if plan.paradigm:
        task = _add_task(wiring, aligned, tissues, second_echo, subtract, model, run, plan, settings)
    return model_flow(model, plan)._replace(
        activation=task.maps,
        deltam=subtract.deltam_file,
        repeats=subtract.repeats,
        noise=subtract.noise_file,
        m0=calibrate.m0_file,
        arterial_mask=arteries.arterial_file,
        outliers=subtract.outliers,
    )


def model_flow(model: Ports, plan: Plan) -> Flow:
    """What the model's own step gives."""
    fit = model if plan.fits_transit else ABSENT
    exchange = model if plan.model_class.fits_exchange_time else ABSENT
    return Flow(
        cbf=model.cbf_file,
        cbf_sd=model.cbf_sd_file,
        att=fit.att_file,
        att_sd=fit.att_sd_file,
        abv=fit.abv_file,
        tex=exchange.tex_file,
        tex_sd=exchange.tex_sd_file,
        unseen_mask=fit.unseen_file,
        pure_gray=fit.gray_file,
        pure_white=fit.white_file,
        timeseries=model.timeseries_file,
    )


def _add_subtraction(wiring: Wiring, aligned: Aligned, tissues: Tissues, plan: Plan, settings: Settings) -> Ports:
    if plan.acquired.encoding:
        return wiring.add(
            "decode",
            steps.DecodeHadamard(
                acquisition=plan.imaged, constants=plan.constants, keep_outliers=settings.keep_outliers
            ),
            in_file=tissues.series,
            mask_file=tissues.mask,
            motion=aligned.motion,
        )
    return wiring.add(
        "subtract",
        steps.Subtract(
            acquisition=plan.acquisition,
            method=plan.subtraction,
            keep_outliers=settings.keep_outliers or not plan.model_class.drops_outliers,
            paradigm=plan.paradigm,
        ),
        in_file=tissues.series,
        mask_file=tissues.mask,
        motion=aligned.motion,
        # SCORE needs whole tissue maps; bands of R1 leave most voxels without a class.
        tissue_file=tissues.classes if plan.segmentation == "t1w" else None,
    )


def _add_calibration(
    wiring: Wiring, aligned: Aligned, tissues: Tissues, subtract: Ports, run: Run, plan: Plan, settings: Settings
) -> Ports:
    r1_from_same_images = plan.r1_source == ("m0" if plan.m0_source == "scan" else plan.m0_source)
    return wiring.add(
        "calibrate",
        steps.Calibrate(
            source=plan.m0_source,
            acquisition=plan.imaged,
            constants=plan.constants,
            m0_times=list(plan.m0.times),
            m0_flip_angle=plan.m0.flip_angle,
            preparation_times=list(plan.m0.preparation_times),
            m0_phase_times=list(plan.m0_phase_times),
            may_be_relaxed=plan.m0.may_be_relaxed,
            suspicions=plan.calibration.suspicions,
            m0_estimate=run.m0_estimate,
            m0_scale=settings.m0_scale,
            smooth_kernel=settings.smooth_kernel,
        ),
        mask_file=tissues.mask,
        m0_series_file=aligned.m0_series,
        fitted_m0_file=tissues.fitted_m0 if r1_from_same_images else None,
        control_file=subtract.control_file,
        deltam_file=subtract.deltam_file,
    )


def _add_task(
    wiring: Wiring,
    aligned: Aligned,
    tissues: Tissues,
    second_echo: Port | None,
    subtract: Ports,
    model: Ports,
    run: Run,
    plan: Plan,
    settings: Settings,
) -> Ports:
    return wiring.add(
        "activation",
        steps.ActivationGLM(
            events_file=str(run.events_file),
            acquisition=plan.acquisition,
            contrasts=list(settings.contrast),
            fwhm=settings.fwhm,
            tolerant=True,
        ),
        in_file=tissues.series,
        mask_file=tissues.mask,
        motion=aligned.motion,
        bold_file=second_echo,
        outliers=subtract.outliers,
        unit_file=model.unit_file,
    )


def add_fast_casl(wiring: Wiring, aligned: Aligned, tissues: Tissues, run: Run, plan: Plan, settings: Settings) -> Flow:
    """Compute flow volume by volume, remove its lag, and measure its response."""
    flow = wiring.add(
        "cbf",
        steps.FastCASL(att=plan.att, paradigm=plan.paradigm, **physics_inputs(plan, settings)),
        in_file=tissues.series,
        **tissue_feeds(tissues, settings),
    )
    step = float(np.median(np.diff(plan.acquisition.volume_times)))
    series = {"timeseries_file": flow.timeseries_file, "mask_file": tissues.mask, "active_file": flow.active_file}
    deconvolve = ABSENT
    if settings.deconvolve:
        deconvolve = wiring.add(
            "deconvolve", steps.Deconvolve(repetition_time=step), **series, kernel_file=flow.kernel_file
        )
    wiring.add(
        "response",
        steps.MeasureResponse(repetition_time=step, paradigm=plan.paradigm, tolerant=True),
        **series,
        bold_file=flow.bold_file,
        deconvolved_file=deconvolve.deconvolved_file,
    )
    return Flow(
        flow.cbf_file, timeseries=flow.timeseries_file, deconvolved=deconvolve.deconvolved_file, deltam=flow.deltam_file
    )
