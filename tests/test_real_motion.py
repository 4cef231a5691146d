"""Realignment of real scans."""

from aslflow.bids import find_runs
from aslflow.interfaces import Realign
from tests.support import shared


def test_inversion_times_near_the_null_are_not_taken_for_motion(tmp_path):
    """The scalp outshines the brain at some of them, which pulls their registration 2 mm through the slab."""
    (run,) = find_runs(shared("real/asl003-pasl-multiti"))
    found = Realign(in_file=str(run.asl_file), acquisition=run.acquisition).run(cwd=tmp_path).outputs
    assert max(found.displacement) < 0.5
