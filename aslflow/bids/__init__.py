"""Files in, one checked description of each run out."""

from aslflow.bids.inputs.dataset import find_runs, read_subject
from aslflow.bids.inputs.describe import describe_run
from aslflow.bids.inputs.run import Run
from aslflow.bids.inputs.tables import read_kernel

__all__ = ["Run", "describe_run", "find_runs", "read_kernel", "read_subject"]
