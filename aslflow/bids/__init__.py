"""Files in, one checked description of each run out."""

from aslflow.bids.dataset import find_runs, read_subject
from aslflow.bids.describe import describe_run
from aslflow.bids.run import Run
from aslflow.bids.tables import read_kernel

__all__ = ["Run", "describe_run", "find_runs", "read_kernel", "read_subject"]
