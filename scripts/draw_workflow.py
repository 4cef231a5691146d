"""Print the picture of a run's workflow that docs/architecture.md holds, as a Mermaid flowchart."""

from pathlib import Path

from aslflow.bids import find_runs
from aslflow.workflows import init_asl_wf

# Nearly every step takes these, so their arrows would hide all the others.
_LEFT_OUT = {"record", "mask_file"}

run = find_runs(Path(__file__).parents[1] / "bids_examples" / "anatomy")[0]
print("flowchart TD")
for source, target, edge in init_asl_wf(run)._graph.edges(data=True):
    fields = [field.removesuffix("_file") for field, _ in edge["connect"] if field not in _LEFT_OUT]
    if fields and target.name != "outputnode":
        print(f'    {source.name} -- "{", ".join(dict.fromkeys(fields))}" --> {target.name}')
