"""The group level's workflow."""

import os
from pathlib import Path

from aslflow.interfaces.group import FindCohort, GroupReport, PublishGroup
from aslflow.interfaces.group_maps import GroupMaps
from aslflow.interfaces.group_regions import GroupRegions
from aslflow.interfaces.group_tables import GroupTables
from aslflow.settings import Settings
from aslflow.workflows.nipype import Node, Workflow, identity_node

# What the maps of 200 people at two visits take (GB); `python -m benchmarks group` measures it.
_MAPS_MEMORY = 1.5
_OUTPUTS = (
    "group_dir",
    "report_file",
    "quality_file",
    "left_out_file",
    "statmaps",
    "region_tests",
    "warnings",
    "problems",
)


def init_group_wf(
    bids_dir: str | Path, output_dir: str | Path, settings: Settings | None = None, name: str = "group_wf"
) -> Workflow:
    """Build the group level: from the participants' results to `group/` and `group.html`.

    Nothing is read until the workflow runs, so it can be built before the participant level has run. Every step
    runs anew each time, whatever Nipype's cache holds.

    Parameters
    ----------
    bids_dir : str or Path
        The raw dataset, with its `participants.tsv`.
    output_dir : str or Path
        The derivative dataset that the participant level writes.
    settings : Settings, optional
        The command's options.
    name : str
        The workflow's name; two analyses in one parent workflow need two.

    Returns
    -------
    Workflow
        With the nodes `cohort`, `tables`, `regions`, `maps`, `report` and `publish`.

        `inputnode` has `bids_dir`, `output_dir` and `settings`, which are preset, and `after`: connect any output
        of the participant level to it, and the results are read only once that is there.

        `outputnode` has `group_dir`; `report_file`, the page; `quality_file` and `left_out_file`, two of the tables;
        `statmaps` and `region_tests`, the files of the tests; `warnings`; and `problems`, the reasons why a test
        could not be made, for which the command exits with 1. A wrong call fails the node `cohort`.

    Examples
    --------
    >>> workflow = init_group_wf("study", "out", Settings(group_formula="group + age"))
    >>> workflow.list_node_names()
    ['cohort', 'inputnode', 'maps', 'outputnode', 'publish', 'regions', 'report', 'tables']
    """
    inputnode = identity_node(
        "inputnode",
        "after",
        bids_dir=os.path.abspath(bids_dir),
        output_dir=os.path.abspath(output_dir),
        settings=settings or Settings(),
    )
    cohort = Node(FindCohort(), name="cohort")
    tables = Node(GroupTables(), name="tables")
    regions = Node(GroupRegions(), name="regions")
    maps = Node(GroupMaps(), name="maps", mem_gb=_MAPS_MEMORY)
    report = Node(GroupReport(), name="report")
    publish = Node(PublishGroup(), name="publish")
    outputnode = identity_node("outputnode", *_OUTPUTS)

    workflow = Workflow(name=name)
    workflow.connect(
        [
            (inputnode, cohort, [(field, field) for field in ("bids_dir", "output_dir", "settings", "after")]),
            (cohort, tables, [("cohort", "cohort"), ("record", "record")]),
            (cohort, regions, [("cohort", "cohort")]),
            (tables, regions, [("record", "record")]),
            (cohort, maps, [("cohort", "cohort")]),
            (regions, maps, [("record", "record")]),
            (cohort, report, [("cohort", "cohort")]),
            (regions, report, [("findings", "region_findings"), ("left_out", "without_regions")]),
            (maps, report, [("findings", "map_findings"), ("left_out", "without_maps"), ("record", "record")]),
            (cohort, publish, [("cohort", "cohort")]),
            (report, publish, [("page_file", "page_file"), ("left_out", "left_out"), ("record", "record")]),
            (publish, outputnode, [(field, field) for field in _OUTPUTS]),
        ]
    )
    return workflow
