"""The step of a run that turns mean differences into flow."""

from typing import Any

from aslflow import interfaces as steps
from aslflow.planning.plan_types import Plan
from aslflow.settings import Settings
from aslflow.workflows.run_alignment import Aligned
from aslflow.workflows.run_tissues import Tissues
from aslflow.workflows.wiring import Port, Ports, Wiring

_R1_KINDS = {"saturation": "rf_on", "m0": "apparent", "control": "apparent"}


def physics_inputs(plan: Plan) -> dict[str, Any]:
    """What every model's step is given."""
    r1_kind = _R1_KINDS.get(plan.r1_source or "", "true")
    return {"acquisition": plan.acquisition, "constants": plan.constants, "r1_kind": r1_kind}


def measured_r1(tissues: Tissues, settings: Settings) -> Port | None:
    """`--t1-tissue` beats a measured R1."""
    return tissues.r1 if settings.t1_tissue is None else None


def add_model(
    wiring: Wiring,
    aligned: Aligned,
    tissues: Tissues,
    subtract: Ports,
    m0: Port | None,
    arterial_mask: Port | None,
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
        "mask_file": tissues.mask,
        "r1_file": measured_r1(tissues, settings),
        "fractions_file": tissues.fractions,
    }
    inputs = physics_inputs(plan) | {"model": plan.model, "one_t1": settings.t1_tissue is not None}
    if isinstance(settings.dispersion, int | float) and (plan.fits_transit or plan.att):
        inputs["dispersion"] = settings.dispersion
    if not plan.fits_transit:
        return wiring.add(
            "cbf",
            steps.ComputeCBF(att=plan.att, **inputs),
            **measurements,
            control_file=subtract.control_file,
            inversion_file=tissues.inversion,
        )
    return wiring.add(
        "cbf",
        steps.FitTransitTime(
            spatial_prior=settings.spatial_prior,
            pooled=settings.transit == "pooled",
            fit_dispersion=settings.dispersion == "fit",
            pvc=settings.pvc,
            **inputs,
        ),
        **measurements,
        noise_file=subtract.noise_file,
        guide_file=aligned.guide,
        tissue_file=tissues.classes,
        arterial_file=arterial_mask,
        lesion_file=tissues.lesion,
    )
