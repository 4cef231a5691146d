"""The group level's workflow."""

from collections.abc import Sequence
from pathlib import Path

from aslflow.bids.derivatives.results import Result
from aslflow.interfaces.group import GroupTables, PublishGroup
from aslflow.interfaces.group_maps import GroupMaps
from aslflow.planning.cohort import GroupModel
from aslflow.record import Record
from aslflow.workflows.chain import Chain, Workflow


def init_group_wf(
    results: Sequence[Result],
    left_out: Sequence[dict[str, str]],
    model: GroupModel | None,
    permutations: int,
    output_dir: Path,
    name: str = "group_wf",
) -> Workflow:
    """Build the workflow from the participants' results to `group/` and `group.html`."""
    chain = Chain(name, memory=1.0)
    chain.add(
        "tables",
        GroupTables(results=list(results), record=Record(plots={"left_out": list(left_out)}).as_dict()),
    )
    chain.add("maps", GroupMaps(results=list(results), model=model, permutations=permutations))
    chain.add("publish", PublishGroup(output_dir=str(output_dir)))
    return chain.workflow
