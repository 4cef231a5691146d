"""Where each kind of analysis goes, and which inputs and options its result depends on."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, replace
from functools import cache, cached_property
from pathlib import Path

from aslflow.bids.derivatives.anatomical import find_lesions, t1w_dependencies
from aslflow.bids.derivatives.store import Destination, Stamp, stamp
from aslflow.bids.inputs.run import FlipPair, Refusal, Run
from aslflow.bids.inputs.spaces import space_files
from aslflow.bids.names import parse_name
from aslflow.settings import GROUP_ONLY, SELECTION, Settings

# These choose what is analysed, matter to the group only, or name files, whose contents count instead.
_NOT_IN_FINGERPRINTS = {*SELECTION, *GROUP_ONLY, "derivatives", "atlas", "transfer_function"}


class Destinations:
    """The destinations of one subject's analyses. Each file is hashed once, however many of them read it.

    Without `hashed` no file is read for that, and the fingerprints cannot tell whether a result is current.
    """

    def __init__(self, settings: Settings, output_dir: Path, hashed: bool = True):
        self._settings = settings
        self._output_dir = output_dir
        self._stamp: Callable[[Path], Stamp] = cache(stamp) if hashed else lambda _: {}
        names = [field.name for field in fields(settings) if field.name not in _NOT_IN_FINGERPRINTS]
        self._options = [(name, getattr(settings, name)) for name in names]

    def of_run(self, run: Run, decided: object = None) -> Destination:
        """That of an ASL run. `decided` is whatever else its result depends on."""
        read = (run.acquisition, run.m0_type, run.m0_times, run.m0_estimate, run.human)
        options = (self._options, read, decided, self._spaces, self._reused(run.t1w_file))
        return self._of(run.entities, "asl", run.sources, options)

    def of_refusal(self, refusal: Refusal) -> Destination:
        """That of a run that cannot be read."""
        kind = "dualflip" if refusal.datatype == "func" else "asl"
        return self._of(refusal.entities, kind, (), str(refusal.error))

    def of_t1w(self, t1w: Path) -> Destination:
        """That of a T1w's results."""
        entities = parse_name(t1w).entities
        named = entities if "sub" in entities else {"sub": "unnamed"}
        return self._of(named, "anat", [t1w, *find_lesions(t1w)], self._reused(t1w))

    def of_combination(self, runs: Sequence[Destination]) -> Destination:
        """That of the fixed effects over runs that differ only in `run`."""
        entities = {key: value for key, value in runs[0].entities.items() if key != "run"}
        combined = self._of(entities, "combined", (), [run.fingerprint for run in runs])
        return replace(combined, sources={name: known for run in runs for name, known in run.sources.items()})

    def of_dual_flip(self, pair: FlipPair, resting: Sequence[Destination]) -> Destination:
        """That of two flip angles, which also depends on the session's ASL runs."""
        kernel = self._contents([self._settings.transfer_function])
        options = (self._options, kernel, [run.fingerprint for run in resting])
        return self._of(pair.entities, "dualflip", pair.sources, options)

    def _of(self, entities: dict[str, str], kind: str, sources: Iterable[Path], options: object) -> Destination:
        return Destination.of(self._output_dir, entities, kind, {file: self._stamp(file) for file in sources}, options)

    def _contents(self, files: Iterable[Path | None]) -> list[tuple[str, object]]:
        return [(file.name, self._stamp(file).get("Digest")) for file in files if file]

    def _reused(self, t1w: Path | None) -> list[tuple[str, object]]:
        return self._contents(t1w_dependencies(t1w, self._settings)) if t1w else []

    @cached_property
    def _spaces(self) -> list[tuple[str, object]]:
        return self._contents(space_files(self._settings))
