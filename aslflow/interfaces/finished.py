"""What later analyses take from the finished ones in the derivative dataset."""

from aslflow.bids.derivatives.store import Destination, output_path, read_entry
from aslflow.bids.inputs.run import FlipPair
from aslflow.bids.text import read_json
from aslflow.errors import RunExcluded
from aslflow.interfaces.base import File, Inputs, Outputs, Step, paradigm_input, traits
from aslflow.interfaces.relaxation import WITH_RF_ON
from aslflow.planning.dual_flip import plan_dual_flip
from aslflow.record import Record
from aslflow.settings import Settings


class _Inputs(Inputs):
    runs = traits.List(traits.Instance(Destination), mandatory=True, desc="the runs' places in the dataset")
    endings = traits.List(traits.Dict, desc="from the Publish of those that are being made, which must come first")


class _TaskOutputs(Outputs):
    runs = traits.List(traits.Str, desc="each usable run's derivatives: their path up to the entities' end")
    sources = traits.List(traits.Str, desc="those runs' input files")


class FindTaskRuns(Step):
    """Pick the runs of a task that have contrast maps."""

    input_spec, output_spec = _Inputs, _TaskOutputs

    def _run(self, record: Record) -> None:
        usable = [run for run in self.inputs.runs if "Contrasts" in read_entry(run.log)]
        if len(usable) < 2:
            raise RunExcluded("fewer than two of its runs have contrast maps to combine", "see their own messages")
        record.notes += [
            f"{run.name} has no contrast maps, and is left out" for run in self.inputs.runs if run not in usable
        ]
        self.give(
            runs=[str(run.path("")).removesuffix("_") for run in usable],
            sources=list(dict.fromkeys(name for run in usable for name in run.sources)),
        )


class _RestInputs(_Inputs):
    pair = traits.Instance(FlipPair, mandatory=True, desc="the BOLD runs")
    settings = traits.Instance(Settings, mandatory=True, desc="the options")


class _RestOutputs(Outputs):
    rest_cbf_file = File(desc="CBF at rest (mL/100g/min)")
    r1_file = File(desc="R1 at rest (1/s), unless the user gave the T1 of tissue")
    t1_tissue = traits.Float(desc="T1 at rest (s), wherever r1_file does not give it")
    partition_coefficient = traits.Float(desc="mL/g")
    paradigm = paradigm_input()


class FindRestingMaps(Step):
    """For two flip angles, take CBF and R1 from the first run that has the most of them, and settle the constants."""

    input_spec, output_spec = _RestInputs, _RestOutputs

    def _run(self, record: Record) -> None:
        settings = self.inputs.settings
        maps = max(map(_resting_maps, self.inputs.runs), key=len, default={})
        paradigm, constants = plan_dual_flip(self.inputs.pair, settings, "R1map" in maps, record)
        self.give(
            rest_cbf_file=maps.get("cbf"),
            r1_file=maps.get("R1map") if settings.t1_tissue is None else None,
            t1_tissue=constants.t1_tissue,
            partition_coefficient=constants.partition_coefficient,
            paradigm=paradigm,
        )


def _resting_maps(run: Destination) -> dict[str, str]:
    """A run's CBF and R1. One measured under the labelling RF is about twice that of a BOLD run, and is left out."""
    entry = read_entry(run.log)
    paths = {name: output_path(run.output_dir, entry, name) for name in ("cbf", "R1map")} if entry else {}
    maps = {name: str(path) for name, path in paths.items() if path}
    if "R1map" in maps and WITH_RF_ON in read_json(run.path("R1map.json")).get("Description", ""):
        del maps["R1map"]
    return maps
