"""What must hold for any input. The examples are seeded, so a failure repeats."""

import itertools
import json
from contextlib import suppress
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from aslflow import InputError, Settings
from aslflow.bids import describe_run, find_runs
from aslflow.bids.inputs.tables import read_events
from aslflow.planning.plan import make_plan
from aslflow.simulate.experiments import COARSE
from aslflow.simulate.head import human, pose
from aslflow.simulate.scanner import Protocol, magnitude, mix
from tests.support import PLAIN, plain_run, save

KEYS = [
    *PLAIN,
    "SliceTiming",
    "SliceEncodingDirection",
    "BolusCutOffFlag",
    "BolusCutOffDelayTime",
    "BolusCutOffTechnique",
]
KEYS += [
    "M0Estimate",
    "VolumeTiming",
    "RepetitionTime",
    "VascularCrushingVENC",
    "EchoTime",
    "FlipAngle",
    "PASLType",
]
WORDS = [
    "PASL",
    "CASL",
    "2D",
    "Q2TIPS",
    "QUIPSS",
    "FAIR",
    "Included",
    "Absent",
    "Estimate",
    "On",
    "1,8",
    "k-",
    "n/a",
]
SCALARS = st.one_of(
    st.sampled_from(WORDS),
    st.booleans(),
    st.none(),
    st.floats(),
    st.floats(0, 5),
    st.integers(),
    st.text(max_size=5),
)
VALUES = st.one_of(
    SCALARS,
    st.lists(SCALARS, max_size=5),
    st.lists(st.floats(0, 5), min_size=4, max_size=4),
    st.dictionaries(st.text(max_size=2), SCALARS, max_size=1),
)
TYPES = st.lists(st.sampled_from(["control", "label", "m0scan", "deltam", "cbf", "n/a"]), min_size=4, max_size=4)
COUNTER = itertools.count()


def seeded(examples):
    quiet = [HealthCheck.function_scoped_fixture, HealthCheck.too_slow]
    # Where one example is a whole command, shrinking a failure would take many minutes.
    phases = [Phase.generate] if examples < 10 else list(Phase)
    return settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=quiet,
        phases=phases,
    )


@seeded(600)
@given(st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=4), TYPES, st.booleans())
def test_any_sidecar_gives_a_run_or_our_error(tmp_path, changes, types, pulsed):
    file = tmp_path / "asl.nii"
    if not file.exists():
        save(file, np.ones((4, 4, 4, 4)))
    pasl = {"ArterialSpinLabelingType": "PASL", "BolusCutOffFlag": False} if pulsed else {}
    keys = PLAIN | pasl | {"M0Type": "Included" if "m0scan" in types else "Absent"} | changes
    with suppress(InputError):
        plan = make_plan(describe_run(file, keys, types), Settings())
        assert (
            all(0 <= delay <= 20 for delay in plan.acquisition.delays) and 0 < plan.constants.labeling_efficiency <= 1
        )


@seeded(100)
@given(
    st.sampled_from(["asl.json", "aslcontext.tsv", "m0scan.json", "m0scan.nii"]),
    st.integers(0, 350),
    st.binary(max_size=6),
    st.integers(0, 6),
)
def test_any_damage_gives_a_run_or_our_error(tmp_path, ending, place, inserted, removed):
    stem = plain_run(tmp_path / str(next(COUNTER)))
    nib.load(f"{stem}_m0scan.nii.gz").to_filename(f"{stem}_m0scan.nii")
    Path(f"{stem}_m0scan.nii.gz").unlink()
    content = Path(f"{stem}_{ending}").read_bytes()
    place %= len(content)
    Path(f"{stem}_{ending}").write_bytes(content[:place] + inserted + content[place + removed :])
    with suppress(InputError):
        assert len(find_runs(stem.parents[2])[0].acquisition.volume_types) == 4


@seeded(300)
@given(st.text('0123456789.,;\t\n "-ems\\/na\x00é', max_size=40))
def test_any_events_give_finite_times_or_our_error(tmp_path, text):
    (tmp_path / "events.tsv").write_text(f"onset\tduration\n{text}")
    with suppress(InputError):
        assert np.isfinite([event[:2] for event in read_events(tmp_path / "events.tsv")]).all()


@pytest.fixture(scope="module", params=[1, 4], ids=["one delay", "four delays"])
def scan(request):
    protocol = Protocol(timings=[(1.8 - 0.5 * index, 1.8) for index in range(request.param)] * 4, slice_step=0.03)
    images = mix(human(), COARSE, protocol.signals(human(), COARSE.shape[2]), [pose()])
    return protocol, magnitude(images, 1, np.random.default_rng(0)), {}


def cbf_of(aslflow, tmp_path, protocol, series, scale=1.0, axes=(0, 1, 2), flips=(1, 1, 1), order=None):
    root, volumes = tmp_path / f"bids{next(COUNTER)}", np.arange(series.shape[3]).reshape(-1, 2)
    volumes = volumes.ravel() if order is None else volumes[[i for i in order if i < len(volumes)]].ravel()
    keys = protocol.sidecar(COARSE) | {"SliceEncodingDirection": "ijk"[axes[2]] + "-" * (flips[2] < 0)}
    keys["PostLabelingDelay"] = np.broadcast_to(keys["PostLabelingDelay"], len(volumes))[volumes].tolist()
    stem = plain_run(root, types=protocol.types, **json.loads(json.dumps(keys)))
    for suffix, data in (("asl", series[..., volumes]), ("m0scan", series[..., 0])):
        image = nib.Nifti1Image((data * scale).astype(np.float32), COARSE.affine)
        image.as_reoriented(np.column_stack([axes, flips])).to_filename(f"{stem}_{suffix}.nii.gz")
    found = aslflow(root, output=f"out{root.name}")
    return nib.as_closest_canonical(nib.load(found.file("cbf.nii.gz"))).get_fdata()


@seeded(5)
@given(
    st.floats(-4, 6),
    st.permutations(range(3)),
    st.tuples(*[st.sampled_from([1, -1])] * 3),
    st.permutations(range(16)),
)
def test_cbf_depends_on_no_scale_and_no_order_of_axes_or_pairs(aslflow, tmp_path, scan, power, axes, flips, order):
    protocol, series, cache = scan
    if not cache:
        cache["plain"] = cbf_of(aslflow, tmp_path, protocol, series)
    difference = np.abs(cbf_of(aslflow, tmp_path, protocol, series, 10**power, axes, flips, order) - cache["plain"])
    # A fit learns its priors from a sample of the voxels. That moves a few by a quarter of their standard error.
    largest = 0.05 if len(set(protocol.timings)) == 1 else 0.5
    assert cache["plain"].max() > 40 and difference.max() < largest and difference[cache["plain"] != 0].mean() < 0.05
