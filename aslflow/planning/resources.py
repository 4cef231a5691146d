"""How much memory an analysis needs, from its headers."""

import math
import re
from collections import Counter
from pathlib import Path

from aslflow.bids.images import read_header
from aslflow.bids.inputs.run import Run
from aslflow.errors import InputError

# In GB: the interpreter with its libraries; and what registration adds, whatever the T1w's size.
_BASE = 0.4
_REGISTRATION = 0.2
# Bytes at the peak for each value of a series, and of a T1w.
_PER_VALUE = 24
_PER_T1W_VOXEL = 24


def _values(file: Path) -> int:
    try:
        header = read_header(file)
    except InputError:
        return 0
    return math.prod(header.shape) * header.volumes


def run_memory(run: Run) -> float:
    """The peak memory of a run's steps (GB)."""
    return round(_BASE + _PER_VALUE * _values(run.asl_file) * len(run.series_files) / 2**30, 2)


def subject_memory(subject_dir: Path, registers: bool) -> float:
    """The peak memory of a subject (GB): its analyses run one after another."""

    def largest(pattern: str) -> int:
        """The values of the largest image, with a run's echoes as one."""
        sizes: Counter[str] = Counter()
        for file in [*subject_dir.glob(pattern), *subject_dir.glob(f"ses-*/{pattern}")]:
            sizes[re.sub("_echo-[^_]+", "", file.name)] += _values(file)
        return max(sizes.values(), default=0)

    anatomy = _REGISTRATION + _PER_T1W_VOXEL * largest("anat/sub-*_T1w.nii*") / 2**30 if registers else 0
    return round(_BASE + max(anatomy, _PER_VALUE * largest("perf/sub-*_asl.nii*") / 2**30), 2)
