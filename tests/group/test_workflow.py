"""The group level as a Nipype workflow."""

import shutil
from pathlib import Path

from aslflow import Settings
from aslflow.workflows.group import init_group_wf
from aslflow.workflows.nipype import Node, Workflow
from tests.support import table


def contents(root):
    return {path.relative_to(root): path.read_bytes() for path in root.rglob("*") if path.is_file()}


def listed(report_file, statmaps):
    return report_file, statmaps


def finish(source, target):
    import shutil
    import time

    time.sleep(0.5)
    return shutil.copytree(source, target)


def test_after_another_node_under_multiproc_it_writes_what_the_command_writes(study, group):
    from nipype.interfaces.utility import Function

    study.crossover(6, regions=True)
    shutil.copytree(study.out, study.root / "waiting")
    settings = Settings(group_formula="session", n_permutations=100)
    workflow = init_group_wf(study.bids, study.root / "own", settings)
    before = Node(Function(function=finish), name="before")
    before.inputs.trait_set(source=str(study.root / "waiting"), target=str(study.root / "own"))
    after = Node(Function(function=listed), name="after")
    parent = Workflow("study", base_dir=str(study.root / "work"))
    parent.config["execution"] = {"poll_sleep_duration": 0.1, "crashdump_dir": str(study.root)}
    parent.connect(before, "out", workflow, "inputnode.after")
    parent.connect(
        [(workflow, after, [("outputnode.report_file", "report_file"), ("outputnode.statmaps", "statmaps")])]
    )
    nodes = {node.name: node for node in parent.run("MultiProc", {"n_procs": 2})}
    page, statmaps = nodes["after"].result.outputs.out
    assert Path(page) == study.root / "own/group.html" and len(statmaps) == 3
    group("--group-formula", "session", "--n-permutations", 100)
    assert contents(study.root / "own") == contents(study.out)


def test_nipypes_cache_never_serves_a_stale_result(study):
    workflow = init_group_wf(study.bids, study.out)
    workflow.base_dir = str(study.root / "work")
    for cbf in (40, 60):
        study.run("sub-1", cbf, regions=True)
        workflow.run()
        assert float(table(study.out / "group/atlas-Quarters_desc-summary_cbf.tsv")[0]["mean"]) == cbf
