"""aslflow's workflow inside a host workflow that supplies its own ASL and M0 files.

python examples/host_workflow.py bids_examples/pcasl OUTPUT_DIR
"""

import os
import sys
from pathlib import Path

os.environ["NIPYPE_NO_ET"] = "1"  # The host's own nodes would ask the network for Nipype's latest version.

from nipype import DataSink, Function, Node, Workflow

from aslflow import Settings
from aslflow.bids import find_runs
from aslflow.workflows import init_asl_wf


def rescale(in_file, factor):
    """Stands for whatever the host does first, such as distortion correction."""
    import os

    import nibabel as nib

    image = nib.load(in_file)
    nib.Nifti1Image(image.get_fdata() * factor, image.affine).to_filename("rescaled.nii")
    return os.path.abspath("rescaled.nii")


bids_dir, output_dir = (Path(argument).absolute() for argument in sys.argv[1:])
run = find_runs(bids_dir)[0]
asl_wf = init_asl_wf(run, Settings(), name="asl_wf")

host = Workflow("host", base_dir=output_dir / "work")
for field, file, factor in (("asl_file", run.asl_file, 1.0), ("m0_file", run.m0_file, 2.0)):
    prepare = Node(Function(function=rescale), name=f"prepare_{field}")
    prepare.inputs.trait_set(in_file=str(file), factor=factor)
    host.connect(prepare, "out", asl_wf, f"inputnode.{field}")
sink = Node(DataSink(base_directory=str(output_dir)), name="sink")
host.connect(asl_wf, "outputnode.cbf", sink, "@cbf")
host.run()
print(output_dir / "cbf.nii")
