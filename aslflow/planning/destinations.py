"""Where each kind of analysis goes, and which inputs and options its result depends on."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

from aslflow.bids.derivatives.anatomical import find_anatomical
from aslflow.bids.derivatives.store import Destination, stamp
from aslflow.bids.inputs.atlas import find_atlases
from aslflow.bids.inputs.run import FlipPair, Run
from aslflow.bids.names import parse_name
from aslflow.settings import Settings

# These choose what is analysed, or matter to other analyses only.
_NO_EFFECT_ON_A_RUN = {
    "participant_label",
    "session_label",
    "task",
    "bids_filter_file",
    "derivatives",
    "atlas",
}
_NO_EFFECT_ON_A_RUN |= {"transfer_function", "group_formula", "group_contrast", "n_permutations"}
_NO_EFFECT_ON_A_RUN |= {"group_fwhm", "group_inference", "global_scaling", "group_name", "exclude", "exclude_flags"}


def _options(settings: Settings) -> list[tuple[str, object]]:
    return [(f.name, getattr(settings, f.name)) for f in fields(settings) if f.name not in _NO_EFFECT_ON_A_RUN]


def _contents(files: Sequence[str | Path | None]) -> list[tuple[str, object]]:
    return [(Path(file).name, stamp(Path(file)).get("Digest")) for file in files if file]


def _reused(t1w: Path | None, settings: Settings) -> list[tuple[str, object]]:
    return _contents(list(find_anatomical(settings.derivatives, t1w).values())) if t1w else []


def run_destination(run: Run, settings: Settings, output_dir: Path) -> Destination:
    """The destination of an ASL run."""
    atlases = _contents([file for atlas in find_atlases(settings.atlas) for file in (atlas.image, atlas.table)])
    read = (run.acquisition, run.m0_type, run.m0_times, run.m0_estimate, run.human)
    options = (_options(settings), read, atlases, _reused(run.t1w_file, settings))
    return Destination.of(output_dir, run.entities, "asl", run.sources, options)


def t1w_destination(t1w: Path, settings: Settings, output_dir: Path) -> Destination:
    """The destination of a T1w's results, which no option changes."""
    entities = parse_name(t1w).entities
    return Destination.of(
        output_dir,
        entities if "sub" in entities else {"sub": "unnamed"},
        "anat",
        [t1w],
        _reused(t1w, settings),
    )


def combination_destination(runs: Sequence[Destination]) -> Destination:
    """The destination of the fixed effects over runs that differ only in `run`."""
    entities = {key: value for key, value in runs[0].entities.items() if key != "run"}
    fingerprint = Destination.of(
        runs[0].output_dir, entities, "combined", [], [run.fingerprint for run in runs]
    ).fingerprint
    sources = {name: known for run in runs for name, known in run.sources.items()}
    return Destination(
        output_dir=runs[0].output_dir,
        entities=entities,
        kind="combined",
        sources=sources,
        fingerprint=fingerprint,
    )


def dual_flip_destination(pair: FlipPair, settings: Settings, resting: dict[str, str], output_dir: Path) -> Destination:
    """The destination of two flip angles, which also depends on the resting run's maps."""
    options = (_options(settings), _contents([*resting.values(), settings.transfer_function]))
    return Destination.of(output_dir, pair.entities, "dualflip", pair.sources, options)
