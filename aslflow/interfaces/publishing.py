"""The figures of an analysis, its place in the derivative dataset, and the subject's page."""

from dataclasses import replace
from pathlib import Path

from aslflow.bids.derivatives import store
from aslflow.bids.derivatives.description import describe_dataset
from aslflow.bids.derivatives.store import Destination
from aslflow.interfaces.base import Inputs, Outputs, Step, traits
from aslflow.record import Record, as_error


class DrawFigures(Step):
    """Draw whatever figures the record's files allow."""

    def _run(self, record: Record) -> None:
        from aslflow.reports.run_figures import draw_figures

        record.figures = draw_figures(record)


class _Inputs(Inputs):
    destination = traits.Instance(Destination, mandatory=True, desc="the dataset, and the name within it")
    sources = traits.List(traits.Str, desc="those of the destination's sources that were used; by default all")
    bids_dir = traits.Str(desc="the raw dataset")
    main_file = traits.Str(desc="the input that a failure is said to be about, unless it names another")
    spares_dropped = traits.Bool(False, usedefault=True, desc="a failure keeps a result whose inputs DataLad dropped")


class _Outputs(Outputs):
    ending = traits.Dict(desc="how the analysis ended: `log`, the written `files`, and the messages of any `failures`")


class Publish(Step):
    """Write the record's files as BIDS derivatives, or log its failure, in place of any earlier result."""

    input_spec, output_spec = _Inputs, _Outputs
    runs_after_failure = True

    @property
    def always_run(self) -> bool:
        """Nipype's cache knows nothing of the output folder, from which a result may have been removed."""
        return not self.inputs.destination.is_settled()

    def _run(self, record: Record) -> None:
        destination, bids_dir = self.inputs.destination, self.given("bids_dir") and Path(self.inputs.bids_dir)
        describe_dataset(destination.output_dir, bids_dir)
        files, failures = [], record.problems if destination.kind != "anat" else []
        if record.failure:
            error = as_error(record.failure).about(self.given("main_file", destination.name))
            failures = [] if record.failure["excluded"] else [str(error)]
            if not (self.inputs.spares_dropped and bids_dir and destination.outlives_its_inputs(bids_dir)):
                destination.write_failure(error)
        else:
            used = {name: destination.sources[name] for name in self.given("sources", destination.sources)}
            files = [str(file) for file in store.publish(record, replace(destination, sources=used))]
        named = [f"{destination.name}: {text}" for text in failures]
        self.give(ending={"log": str(destination.log), "files": files, "failures": named})


class _ReportInputs(Inputs):
    subject_dir = traits.Str(mandatory=True, desc="the subject's folder in the derivative dataset")
    endings = traits.List(traits.Dict, desc="from each Publish")
    superseded = traits.List(traits.Str, desc="the logs of results to remove", nohash=True)


class _ReportOutputs(Outputs):
    report_file = traits.Str(desc="the subject's page")
    out_files = traits.List(traits.Str, desc="the images and tables that were written")
    failures = traits.List(traits.Str, desc="the message of each analysis that failed")


class ReportSubject(Step):
    """Remove a subject's superseded results, and write its page from all the others."""

    input_spec, output_spec = _ReportInputs, _ReportOutputs

    @property
    def always_run(self) -> bool:
        """Whatever changes a result removes the page."""
        page = store.page_files(Path(self.inputs.subject_dir))[0]
        return not page.exists() or any(Path(log).exists() for log in self.given("superseded", []))

    def _run(self, record: Record) -> None:
        from aslflow.reports.subject_page import write_subject_page

        folder, endings = Path(self.inputs.subject_dir), self.given("endings", [])
        for log in self.given("superseded", []):
            store.withdraw(Path(log))
        write_subject_page(folder.parent, folder.name.removeprefix("sub-"))
        self.give(
            report_file=str(store.page_files(folder)[0]),
            out_files=[file for ending in endings for file in ending["files"]],
            failures=[text for ending in endings for text in ending["failures"]],
        )


class _VerdictInputs(Inputs):
    failures = traits.List(traits.Str, desc="the message of each analysis that failed")


class RaiseFailures(Step):
    """Fail as a Nipype node, with the analyses' own messages, once all that could be written is written."""

    input_spec = _VerdictInputs

    def _run(self, record: Record) -> None:
        if failures := self.given("failures"):
            raise RuntimeError("\n".join(failures))
