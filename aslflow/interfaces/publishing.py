"""The figures of an analysis, and its place in the derivative dataset."""

from aslflow.bids.derivatives.store import Destination, publish
from aslflow.interfaces.base import Inputs, Outputs, Step, traits
from aslflow.record import Record


class DrawFigures(Step):
    """Draw whatever figures the record's files allow."""

    def _run(self, record: Record) -> None:
        from aslflow.reports.run_figures import draw_figures

        record.figures = draw_figures(record)


class _Inputs(Inputs):
    destination = traits.Instance(Destination, mandatory=True, desc="the dataset, and the name within it")


class _Outputs(Outputs):
    out_files = traits.List(traits.Str, desc="the images and tables that were written")


class Publish(Step):
    """Write the record's files as BIDS derivatives, in place of any earlier result."""

    input_spec, output_spec = _Inputs, _Outputs
    _always_run = True

    def _run(self, record: Record) -> None:
        self.give(out_files=[str(file) for file in publish(record, self.inputs.destination)])
