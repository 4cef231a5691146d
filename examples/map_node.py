"""Single interfaces in MapNodes: check and realign each run of a dataset.

python examples/map_node.py bids_examples/wong WORK_DIR
"""

import sys
from pathlib import Path

from nipype import MapNode

from aslflow.bids import find_runs
from aslflow.interfaces import CenterOfMassCheck, Realign

runs, work_dir = find_runs(sys.argv[1]), Path(sys.argv[2]).absolute()
results = {}
for name, interface in (("check", CenterOfMassCheck(limit=0.25)), ("realign", Realign())):
    node = MapNode(interface, iterfield=["in_file", "acquisition"], name=name, base_dir=work_dir)
    node.inputs.in_file = [run.asl_file for run in runs]
    node.inputs.acquisition = [run.acquisition for run in runs]
    results[name] = node.run().outputs

for run, passed, file in zip(runs, results["check"].passed, results["realign"].out_file):
    print(run.name, "still" if passed else "moved", file)
