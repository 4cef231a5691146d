"""`python -m benchmarks [NAME …]`: each figure beside its target. Times are compared only within this run."""

import os
import sys
import tempfile
from pathlib import Path

os.environ.update(
    OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", NIPYPE_NO_ET="1", ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS="1"
)

from benchmarks import alarms, anatomy, command, distortion, fitting, floor, group, steps
from benchmarks.measure import MissingData

BENCHMARKS = [
    steps.realignment,
    fitting.transit_fit,
    fitting.sequence_fits,
    fitting.split_half,
    steps.activation,
    steps.dynamic,
]
BENCHMARKS += [
    command.one_subject,
    floor.one_more_subject,
    command.anatomy,
    distortion.opposite_pair,
    distortion.real_distortion,
    command.spare_core,
    command.volumes,
    command.cohort,
    command.large_dataset,
    group.group,
    group.null_cohorts,
    alarms.false_alarms,
    anatomy.heads,
    anatomy.fine_t1w,
]

missed = 0
for benchmark in BENCHMARKS:
    if sys.argv[1:] and benchmark.__name__ not in sys.argv[1:]:
        continue
    with tempfile.TemporaryDirectory() as folder:
        try:
            for name, value, relation, target in benchmark(Path(folder)):
                met = value <= target if relation == "≤" else value >= target
                missed += not met
                verdict = "met" if met else "MISSED"
                print(
                    f"{verdict:6} {value:8.3g} {relation} {target:<5g} {benchmark.__name__}: {name}",
                    flush=True,
                )
        except MissingData as error:
            print(f"skipped {benchmark.__name__}: {error}")
sys.exit(bool(missed))
