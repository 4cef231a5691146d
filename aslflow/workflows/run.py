"""The workflow of one ASL run."""

from pathlib import Path

import numpy as np

from aslflow import interfaces as steps
from aslflow.bids.derivatives.anatomical import find_anatomical
from aslflow.bids.inputs.run import Run
from aslflow.interfaces.flow import ScannerCBF
from aslflow.interfaces.series import LoadSeries
from aslflow.interfaces.spaces import ResampleMaps
from aslflow.planning.plan import make_plan
from aslflow.planning.plan_types import Plan
from aslflow.planning.resources import run_memory
from aslflow.settings import TEMPLATE, Settings
from aslflow.workflows.chain import Chain, Workflow

_OUTPUTS = {
    "cbf": "cbf_file",
    "att": "att_file",
    "cbf_sd": "cbf_sd_file",
    "att_sd": "att_sd_file",
    "abv": "abv_file",
    "deltam": "deltam_file",
    "brain_mask": "mask_file",
    "reference": "reference_file",
    "m0": "m0_file",
    "r1": "r1_file",
    "tissue": "tissue_file",
    "arterial_mask": "arterial_file",
    "timeseries": "timeseries_file",
    "deconvolved": "deconvolved_file",
    "activation": "maps",
    "confounds": "confounds_file",
    "quality": "quality_file",
    "record": "record",
}
_SERIES = {"in_file": "series_file"}
_R1_KINDS = {"saturation": "rf_on", "m0": "apparent", "control": "apparent"}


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
    deltam, m0, reference : mean differences, calibration image and reference image (the series' units).
    brain_mask, arterial_mask, tissue, r1 : masks; classes (1 grey, 2 white, 3 CSF); R1 (1/s).
    timeseries, deconvolved : flow over time (mL/100g/min).
    activation : the task's maps by name.
    confounds, quality : tables.
    record : every file, constant, assumption and flag.

    An output that the run's data do not give stays undefined.
    """
    settings = settings or Settings()
    plan, chain = make_plan(run, settings), Chain(name, run_memory(run))
    m0_files = [str(file) for file in run.m0_files or filter(None, [run.saturation_file])]
    anatomy = {} if own_anatomy else {"anatomy": None, "anatomy_record": None}
    chain.inputs(asl_file=str(run.asl_file), m0_file=m0_files[0] if len(m0_files) == 1 else m0_files or None, **anatomy)
    if plan.uses_t1w and run.t1w_file and own_anatomy:
        chain.add("t1w", t1w_step(run.t1w_file, settings), gives={"record": "anatomy_record"})
    _add_alignment(chain, run, plan, settings)
    _add_tissue(chain, run, plan, settings)
    if run.fast_casl:
        _add_fast_casl(chain, plan, settings)
    else:
        _add_differences(chain, run, plan, settings)
        _add_flow(chain, plan, settings)
        _add_task(chain, run, plan, settings)
    _add_results(chain, run, plan, settings)
    return chain.outputs(**_OUTPUTS)


def t1w_step(t1w: Path, settings: Settings) -> steps.ProcessT1w:
    """The step for a T1w, whose failure costs a run only the results that need it."""
    return steps.ProcessT1w(in_file=str(t1w), derived=find_anatomical(settings.derivatives, t1w), tolerant=True)


def _add_alignment(chain: Chain, run: Run, plan: Plan, settings: Settings) -> None:
    acquisition, partner = plan.acquisition, run.partner_file and str(run.partner_file)
    load = LoadSeries(acquisition=acquisition, partner_file=partner, record=plan.record.as_dict())
    chain.add("load", load, takes={"in_file": "asl_file"})
    exclude = settings.on_motion == "exclude"
    check = steps.CenterOfMassCheck(
        acquisition=acquisition, limit=settings.com_limit, exclude=exclude, one_contrast=run.fast_casl
    )
    chain.add("center_of_mass", check, _SERIES)
    if settings.realign and acquisition.has_pairs:
        chain.add(
            "realign",
            steps.Realign(acquisition=acquisition, two_runs=run.fast_casl, paradigm=plan.paradigm),
            _SERIES,
            {"out_file": "series_file"},
        )
    only_saturation = run.saturation_file and not run.m0_files
    if plan.m0.times:
        chain.add(
            "align_m0",
            steps.AlignM0(
                acquisition=acquisition,
                register=settings.realign,
                volumes=list(plan.m0.volumes),
                gains=list(plan.m0.gains),
            ),
            {"in_files": None if only_saturation else "m0_file"},
        )
    if run.saturation_file:
        preset = None if only_saturation else str(run.saturation_file)
        align = steps.AlignM0(in_files=preset, acquisition=acquisition, register=settings.realign)
        chain.add("align_saturation", align, {"in_files": "m0_file"}, {"m0_series_file": "saturation_file"})
    best = "m0_series_file" if plan.m0.times else "saturation_file"
    chain.add("mask", steps.BrainMask(acquisition=acquisition), _SERIES | {"m0_series_file": best})
    del chain.ports["m0_file"]


def _add_tissue(chain: Chain, run: Run, plan: Plan, settings: Settings) -> None:
    if plan.uses_t1w:
        chain.add("register", steps.RegisterToT1w(segment=plan.segmentation == "t1w", tolerant=True))
    if plan.r1_source:
        times = {"saturation": run.saturation_times, "m0": plan.m0.times}.get(plan.r1_source, ())
        is_map = plan.r1_source == "map"
        fit = steps.FitR1(
            source=plan.r1_source,
            times=list(times),
            acquisition=plan.acquisition,
            tolerant=is_map,
            m0_times=[] if plan.m0.preparation_times else list(plan.m0.times),
        )
        if is_map:
            fit.inputs.in_file = str(run.relaxation_file)
        port = {"saturation": "saturation_file", "m0": "m0_series_file"}.get(plan.r1_source, "series_file")
        signed = {"signed_file": "series_file"} if plan.r1_source == "inversion" else {}
        chain.add("fit_r1", fit, {"in_file": port}, signed)
    if plan.segmentation == "r1":
        segment = steps.SegmentR1(
            field_strength=plan.acquisition.field_strength,
            gray_band=settings.r1_gm,
            white_band=settings.r1_wm,
            required=settings.segmentation == "r1",
        )
        chain.add("segment", segment)


def _model_inputs(plan: Plan, settings: Settings) -> tuple[dict[str, object], dict[str, str | None]]:
    """What every model is given, and its ports: `--t1-tissue` beats a measured R1."""
    inputs = {"acquisition": plan.acquisition, "constants": plan.constants}
    ports: dict[str, str | None] = {} if settings.t1_tissue is None else {"r1_file": None}
    return inputs | {"r1_kind": _R1_KINDS.get(plan.r1_source or "", "true")}, ports


def _add_differences(chain: Chain, run: Run, plan: Plan, settings: Settings) -> None:
    acquisition = plan.acquisition
    if not acquisition.timings:
        return
    keep = settings.keep_outliers or not plan.model_class.drops_outliers
    subtract = steps.Subtract(
        acquisition=acquisition, method=plan.subtraction, keep_outliers=keep, paradigm=plan.paradigm
    )
    # SCORE needs whole tissue maps; bands of R1 leave most voxels without a class.
    chain.add("subtract", subtract, _SERIES | {"tissue_file": "tissue_file" if plan.segmentation == "t1w" else None})
    threshold = settings.arterial_threshold
    if plan.m0_source and (plan.uses_m0 or plan.finds_arteries):
        calibrate = steps.Calibrate(
            source=plan.m0_source,
            acquisition=acquisition,
            constants=plan.constants,
            m0_times=list(plan.m0.times),
            m0_flip_angle=plan.m0.flip_angle,
            preparation_times=list(plan.m0.preparation_times),
            may_be_relaxed=plan.m0.may_be_relaxed,
            suspicions=plan.m0.suspicions,
            m0_estimate=run.m0_estimate,
            m0_scale=settings.m0_scale,
            smooth_kernel=settings.smooth_kernel,
        )
        same_images = plan.r1_source == plan.m0_source.replace("scan", "m0")
        chain.add("calibrate", calibrate, {} if same_images else {"fitted_m0_file": None})
        if plan.finds_arteries:
            fraction = threshold and (threshold / 100 if threshold >= 1 else threshold)
            chain.add("arteries", steps.FindArteries(acquisition=acquisition, threshold=fraction))


def _add_flow(chain: Chain, plan: Plan, settings: Settings) -> None:
    inputs, ports = _model_inputs(plan, settings)
    if not plan.model_class.uses_differences:
        chain.add("cbf", ScannerCBF(acquisition=plan.acquisition), _SERIES)
    elif plan.fits_transit:
        pooled = settings.transit == "pooled"
        chain.add(
            "cbf",
            steps.FitTransitTime(model=plan.model, spatial_prior=settings.spatial_prior, pooled=pooled, **inputs),
            ports,
        )
    else:
        chain.add("cbf", steps.ComputeCBF(model=plan.model, att=plan.att, **inputs), ports)


def _add_task(chain: Chain, run: Run, plan: Plan, settings: Settings) -> None:
    if plan.paradigm:
        glm = steps.ActivationGLM(
            events_file=str(run.events_file),
            acquisition=plan.acquisition,
            contrasts=list(settings.contrast),
            fwhm=settings.fwhm,
            tolerant=True,
        )
        chain.add("activation", glm, _SERIES)


def _add_fast_casl(chain: Chain, plan: Plan, settings: Settings) -> None:
    inputs, ports = _model_inputs(plan, settings)
    chain.add("cbf", steps.FastCASL(att=plan.att, paradigm=plan.paradigm, **inputs), ports | _SERIES)
    step = float(np.median(np.diff(plan.acquisition.volume_times)))
    if settings.deconvolve:
        chain.add("deconvolve", steps.Deconvolve(repetition_time=step))
    chain.add("response", steps.MeasureResponse(repetition_time=step, paradigm=plan.paradigm, tolerant=True))


def _add_results(chain: Chain, run: Run, plan: Plan, settings: Settings) -> None:
    if settings.pvc:
        chain.add("partial_volume", steps.CorrectPartialVolume())
    if run.human and (TEMPLATE in settings.output_spaces or settings.atlas):
        chain.add("register_template", steps.RegisterToTemplate(tolerant=True))
    if plan.spaces or settings.atlas:
        atlases = [str(file) for file in settings.atlas]
        chain.add(
            "resample",
            ResampleMaps(spaces=list(plan.spaces), atlases=atlases, subject=run.entities["sub"], tolerant=True),
        )
    chain.add("quality", steps.MeasureQuality(volumes=len(plan.acquisition.volume_types), human=run.human))
