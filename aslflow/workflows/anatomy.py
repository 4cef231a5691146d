"""The workflow of one T1w."""

from pathlib import Path

from aslflow.bids.derivatives.anatomical import t1w_inputs, t1w_names
from aslflow.bids.derivatives.store import output_path, read_entry
from aslflow.interfaces import ProcessT1w
from aslflow.planning.subject import SubjectPlan, T1wAnalysis
from aslflow.record import Record
from aslflow.settings import Settings
from aslflow.workflows.nipype import Workflow
from aslflow.workflows.publishing import add_publishing, opening_record, workflow_name
from aslflow.workflows.wiring import Wiring

_MEMORY_GB = 1.5


def t1w_step(t1w: Path, settings: Settings, record: Record | None = None) -> ProcessT1w:
    """The step for a T1w, whose failure costs a run only the results that need it."""
    return ProcessT1w(**t1w_inputs(t1w, settings), record=(record or Record()).as_dict(), tolerant=True)


def init_t1w_wf(analysis: T1wAnalysis, plan: SubjectPlan) -> Workflow:
    """Process a T1w and write its derivatives. Outputs: `anatomy` (its files), `record` and `ending`."""
    wiring = Wiring(workflow_name(analysis.destination.key), _MEMORY_GB)
    t1w = wiring.add("t1w", t1w_step(analysis.file, plan.settings, opening_record(analysis.destination)))
    ending = add_publishing(wiring, analysis.destination, plan.bids_dir, analysis.file)
    return wiring.outputnode(anatomy=t1w.anatomy, record=t1w.record, ending=ending)


def init_finished_t1w_wf(analysis: T1wAnalysis, plan: SubjectPlan) -> Workflow:
    """Give the same `anatomy` and `record` from derivatives that are written already."""
    entry, names = read_entry(analysis.destination.log), t1w_names(plan.settings)
    files = {key: str(path) for key, name in names.items() if (path := output_path(plan.output_dir, entry, name))}
    record = Record(
        methods=entry["Methods"],
        notes=entry["Assumptions"],
        # Where there are results, only a figure has failed, which is nothing to the runs.
        problems=[] if files else entry["Problems"],
        flags=entry["Flags"],
        doubts=entry["Doubts"],
    )
    wiring = Wiring(workflow_name(analysis.destination.key))
    finished = wiring.inputnode(anatomy=files and {"t1w": str(analysis.file)} | files, record=record.as_dict())
    return wiring.outputnode(anatomy=finished.anatomy, record=finished.record)
