"""Which model a run's data allow, and what it takes R1 from."""

from aslflow.bids.inputs.run import Run
from aslflow.errors import InputError
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.models import all_models
from aslflow.methods.models.base import Situation
from aslflow.planning.m0_choice import M0Choice

# M0 scans tell T1 only if one of them is far from relaxed (s), and another recovers this many times longer.
_LONGEST_INFORMATIVE_TR = 3.5
_LEAST_TR_RATIO = 1.5


def choose_model(situation: Situation) -> str:
    """The name of the model: the one that was asked for, else the first in the table that applies."""
    models, asked = all_models(), situation.settings.model
    acquisition = situation.acquisition
    possible = [name for name, model in models.items() if model.describes(acquisition) or not model.uses_differences]
    if asked not in ("auto", *possible):
        sequence = f"{acquisition.labeling} {'with' if acquisition.look_locker else 'without'} a Look-Locker readout"
        if acquisition.echo_times or models[asked].fits_exchange_time:
            sequence = f"{acquisition.labeling} with {'several echoes' if acquisition.echo_times else 'one echo'}"
        raise InputError(f"--model {asked} is not for {sequence}", "use --model auto")
    name = next(name for name in possible if models[name].applies(situation))
    # Stored flow leaves nothing for another model to compute.
    name = name if asked == "auto" or not models[name].uses_differences else asked
    if situation.fast_casl and not (models[name].follows_each_volume and situation.acquisition.volume_times):
        raise InputError("fast CASL needs the steady-state model and a RepetitionTime", "check --model and the sidecar")
    return name


def choose_r1(run: Run, acquisition: Acquisition, m0: M0Choice) -> str | None:
    """The best source of R1: "saturation", "inversion", "map", "m0", "control" or None."""
    times = m0.times if m0.times and m0.flip_angle == 90 and not m0.preparation_times else (1.0,)
    controls = (
        acquisition.has_pairs
        and not acquisition.encoding
        and not acquisition.echo_times
        and not (acquisition.suppressed or acquisition.inversion_recovery)
    )
    offers = {
        "saturation": run.saturation_file,
        "inversion": acquisition.inversion_series,
        "map": run.relaxation_file,
        "m0": max(times) >= _LEAST_TR_RATIO * min(times) and min(times) < _LONGEST_INFORMATIVE_TR,
        "control": controls and len({timing[:2] for timing in acquisition.timings}) >= 3,
    }
    return next((source for source, offered in offers.items() if offered), None)
