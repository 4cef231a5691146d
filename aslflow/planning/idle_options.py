"""The options that were given and have no effect on a run."""

from aslflow.bids.inputs.run import Run
from aslflow.methods.models.kinetic import Kinetic
from aslflow.planning.plan_types import Plan
from aslflow.settings import Settings, flag


def idle_options(plan: Plan, run: Run, settings: Settings) -> list[str]:
    """A note for each."""
    model, acquisition = plan.model_class, plan.acquisition
    calibrates = plan.m0_source is not None and plan.uses_m0
    fits = plan.fits_transit or model.fits_exchange_time
    needs = {
        "att": (model.uses_transit_time, f"the {plan.model} model has no transit time; see --model kinetic"),
        "transit": (fits, "no transit time is fitted"),
        "spatial_prior": (fits and settings.transit == "voxel", "no voxel's transit time is fitted"),
        "dispersion": (
            plan.fits_transit or issubclass(model, Kinetic) and plan.att and settings.dispersion != "fit",
            "it needs the kinetic model with several delays; or, given in seconds, with --att",
        ),
        "model": (settings.model == plan.model, "the run holds nothing but the scanner's own map"),
        "subtraction": (acquisition.has_pairs and not run.fast_casl, "no pairs are subtracted"),
        "keep_outliers": (model.uses_differences and model.drops_outliers and not run.fast_casl, "none is dropped"),
        "m0_scale": (calibrates, "no M0 image enters its flow"),
        "m0_from_controls": (plan.m0_source == "suppressed", "it is for suppressed controls without any M0"),
        "hematocrit": ("t1_blood" in model.constants_used, "the T1 of blood does not enter its flow"),
        "smooth_kernel": (calibrates, "no M0 image enters its flow"),
        "arterial_threshold": (plan.finds_arteries, "that needs uncrushed differences and an M0"),
        "r1_gm": (plan.segmentation == "r1", "tissue is not classified by R1; see --segmentation"),
        "r1_wm": (plan.segmentation == "r1", "tissue is not classified by R1; see --segmentation"),
        "contrast": (plan.paradigm and not run.fast_casl, "it has no task model"),
        "fwhm": (plan.paradigm and not run.fast_casl, "only a task model is smoothed, and it has none"),
        "deconvolve": (run.fast_casl or settings.dual_flip, "it is for fast CASL"),
        "transfer_function": (settings.dual_flip, "it is for --dual-flip"),
    }
    given = settings.given()
    return [
        f"{flag(name)} has no part in this run: {reason}"
        for name, (matters, reason) in needs.items()
        if name in given and not matters
    ]
