"""Tissue maps of real heads: every head in every variant, and the cost of a 1 mm T1w."""

import os
from contextlib import chdir
from pathlib import Path

import numpy as np

from aslflow.anatomy.checks import examine, segmentation_doubts
from aslflow.anatomy.t1w import process_t1w
from aslflow.bids.images import Image, load_volume
from benchmarks import heads as real
from benchmarks.measure import MissingData, python, shared

_FINE_T1W = "real/siemens-pcasl3d/sub-01/anat/sub-01_T1w.nii.gz"
_VOLUMES = ("gray mL", "white mL", "brain mL")


def _scores(t1w, labels, folder):
    with chdir(folder):
        found = process_t1w(t1w)
    findings = examine(Image(found.mask, t1w.affine), np.moveaxis(found.fractions, 3, 0), found.to_template)
    flagged = bool(segmentation_doubts(findings, found.levels))
    return real.scores(found.mask, found.fractions, labels, t1w.zooms) | {"flagged": flagged}


def heads(folder):
    loaded = [real.load_head(shared("heads"), name) for name in real.HEADS]

    def table(variant):
        rows = [_scores(*variant(*head), folder) for head in loaded]
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}

    plain = table(real.plain)
    yield "grey-matter Dice, mean", plain["gray"].mean(), "≥", 0.81
    yield "grey-matter Dice, worst", plain["gray"].min(), "≥", 0.76
    yield "white-matter Dice, mean", plain["white"].mean(), "≥", 0.86
    yield "grey matter outside the mask, worst", plain["cut off"].max(), "≤", 0.03
    yield "deep grey matter labelled grey, worst", plain["deep"].min(), "≥", 0.75
    yield "grey-matter volume over the reference's, least", plain["ratio"].min(), "≥", 0.9
    yield "grey-matter volume over the reference's, most", plain["ratio"].max(), "≤", 1.15
    flagged = plain["flagged"].sum()
    for variant in real.VARIANTS:
        found = table(variant)
        flagged += found["flagged"].sum()
        if variant in real.SAME_VOLUMES:
            for volume in _VOLUMES:
                change = np.abs(found[volume] / plain[volume] - 1).max()
                yield f"{variant.__name__}: change of {volume}, worst", change, "≤", 0.05
        else:
            yield f"{variant.__name__}: loss of grey-matter Dice, worst", max(plain["gray"] - found["gray"]), "≤", 0.03
    yield "heads that are flagged", flagged, "≤", 0


def fine_t1w(folder):
    """Release 0.1.0 is looked for in the folder that ASLFLOW_RELEASE names."""
    file = shared(_FINE_T1W)
    fine = load_volume(file)
    halved = fine.data.reshape([n for size in fine.data.shape for n in (size // 2, 2)]).mean(axis=(1, 3, 5))
    with chdir(folder):
        at_1 = process_t1w(fine).fractions.sum(axis=(0, 1, 2), dtype=float)
        at_2 = 8 * process_t1w(Image(halved, fine.affine @ np.diag([2, 2, 2, 1]))).fractions.sum(axis=(0, 1, 2))
    yield "change of grey or white matter's volume from 1 mm to 2 mm", np.abs(at_2 / at_1 - 1)[:2].max(), "≤", 0.05

    def cost(package):
        call = f"from aslflow.interfaces import ProcessT1w; ProcessT1w(in_file={str(file)!r}).run()"
        script = f"import os, sys; sys.path[0] = {str(package)!r}; os.chdir({str(folder)!r}); {call}"
        return min(python("-c", script) for _ in range(2))

    now = cost(Path(__file__).parents[1])
    yield "memory (GB)", now.gigabytes, "≤", 1.5
    if "ASLFLOW_RELEASE" not in os.environ:
        raise MissingData("set ASLFLOW_RELEASE to a checkout of 0.1.0 to compare the time")
    yield "time over that of 0.1.0", now.seconds / cost(os.environ["ASLFLOW_RELEASE"]).seconds, "≤", 1.5
