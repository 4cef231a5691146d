"""A multiband readout of presaturated slices, through the command. No key names the presaturation."""

import numpy as np
from pytest import approx

from aslflow.simulate.dataset import Dataset
from aslflow.simulate.head import Grid, pose
from aslflow.simulate.multiband import multiband
from tests.support import rms, truth
from tests.test_sequences import CRISP, HEAD, NOISE, errors, varied

GRID = Grid((36, 42, 20), (4.0, 4.0, 3.0), (0, 0, 20))
STILL = [np.eye(4)]


def test_at_the_phantoms_noise_still_and_with_a_millimeter_of_motion(aslflow, tmp_path, measured):
    head, random = varied(HEAD), np.random.default_rng(0)
    places = [pose((0.2, -0.2, height), (tilt, 0, 0)) for height, tilt in ((0, 0), (0.4, 0.2), (1, -0.1), (0.7, 0.1))]
    restless = [np.eye(4), *(places[index] for index in np.repeat(random.integers(0, 4, 20), 3)[1:])]
    found, spread = {}, {}
    for name, poses in {"still": STILL, "moving": restless}.items():
        dataset = Dataset(tmp_path / name)
        multiband(dataset, head, GRID, repeats=6, noise=NOISE, poses=poses)
        found[name] = aslflow(dataset.root, output=f"out-{name}")
        gray = truth(dataset.root, "sub-01_label-gray_probseg") > 0.9
        error = [found[name].map(what) - truth(dataset.root, f"sub-01_{what}") for what in ("cbf", "att")]
        spread[name] = np.array([rms(each[gray]) for each in error])
    names = ("CBF (%)", "ATT (s)", "CBF covered", "ATT covered")
    cbf, att, *covered = map(measured, names, errors(found["still"], tmp_path / "still"))
    assert abs(cbf) < 3 and abs(att) < 0.05 and all(90 <= share <= 98 for share in covered), (cbf, att, covered)
    ratios = map(measured, ("CBF error over the still one", "ATT error likewise"), spread["moving"] / spread["still"])
    assert max(ratios) < 1.5
    assert "Bands of the slices" in (found["moving"].root / "sub-01.html").read_text()


def test_the_bands_of_one_delay_show_that_the_controls_were_presaturated(aslflow, tmp_path):
    flows = []
    for m0 in ("Separate", "Absent"):
        dataset = Dataset(tmp_path / m0)
        multiband(dataset, CRISP, delays=[1.2], poses=STILL, M0Type=m0)
        found = aslflow(dataset.root, output=f"out-{m0}")
        flows.append(np.median(found.map("cbf")[truth(dataset.root, "sub-01_label-gray_probseg") > 0.9]))
    # Taken for controls that had recovered for the whole TR, they would give 6% more.
    assert flows[1] == approx(flows[0], rel=0.02)
    assert "presaturated" in found.said and "m0_mismatch" not in found.quality()["flags"]
