"""The group's tables of quality and of whole-brain means."""

from aslflow.bids.derivatives.quality_row import QUALITY
from aslflow.bids.derivatives.results import by_subject, measure_names
from aslflow.bids.inputs.selection import identity_columns
from aslflow.interfaces.group import GroupStep, add_table
from aslflow.planning.cohort import Cohort
from aslflow.record import Record
from aslflow.reports.group_summary import level_summary, subject_means, summary


class GroupTables(GroupStep):
    """Write a row for each run, each subject's means, and their summaries over subjects."""

    def _run(self, record: Record) -> None:
        cohort: Cohort = self.inputs.cohort
        identities = identity_columns([result.name for result in cohort.results])
        runs = [identities[result.name] | {"name": result.name} | result.quality for result in cohort.results]
        measures = measure_names(cohort.results)
        means = subject_means(cohort.summarised, measures)
        subjects = [
            {"participant_id": f"sub-{label}"} | dict(zip(measures, values))
            for label, values in zip(by_subject(cohort.summarised), means)
        ]
        overall = [{"measure": name} | row for name, row in zip(measures, summary(means))]
        add_table(record, QUALITY, runs, "A row for each run")
        add_table(record, "desc-participants_cbf", subjects, "Each subject's mean over its runs")
        add_table(record, "desc-summary_cbf", overall, "Over subjects; sd is the sample's")
        if levels := level_summary(cohort, measures):
            add_table(record, "desc-levels_cbf", levels, "Over subjects, for each level of the formula's categories")
