"""Constants of a subject's own, and M0 from suppressed controls."""

import numpy as np
import pytest
from pytest import approx

from aslflow.simulate.physics import Blood
from aslflow.simulate.scanner import Protocol
from tests import scans
from tests.support import PLAIN_CBF, plain_cbf, plain_run


def test_anemia(aslflow, dataset, measured):
    """Blood of haematocrit 0.25 has a T1 of 2.006 s at 3 T."""
    dataset.asl(
        "sub-01", scans.HEAD, scans.GRID, Protocol(timings=[(1.8, 1.8)] * 2, blood=Blood(2.006, stays=True)), noise=0.2
    )
    assert np.median(aslflow(dataset.root).map("cbf")[scans.gray()]) == approx(60 * 1.32, rel=0.03)
    found = aslflow(dataset.root, "--hematocrit", 25)
    assert abs(measured("error (%)", 100 * (np.median(found.map("cbf")[scans.gray()]) / 60 - 1))) < 3
    assert found.sidecar()["Constants"]["Hematocrit"] == {"Value": 0.25, "Source": "flag"}


def test_each_subject_or_session_gets_its_own_value_and_none_the_default(aslflow, tmp_path):
    bids = tmp_path / "bids"
    for name in ("sub-01", "sub-02_ses-a", "sub-02_ses-b", "sub-03"):
        plain_run(bids, name)
    (bids / "participants.tsv").write_text(
        "participant_id\tHct\talpha\nsub-01\t42 %\t0.425\nsub-02\tn/a\t0.85\nsub-03\tn/a\t0.85\n"
    )
    (bids / "sub-02/sub-02_sessions.tsv").write_text("session_id\thct\nses-a\t0.25\nses-b\t0,42\n")
    found = aslflow(bids, "--hematocrit", "hct", "--labeling-efficiency", "alpha", status=1)
    constants = [found.sidecar(run=run)["Constants"]["T1Blood"] for run in ("sub-01", "sub-02_ses-a", "sub-02_ses-b")]
    assert [each["Value"] for each in constants] == approx([1.766, 2.006, 1.766], abs=1e-3)
    assert (
        plain_cbf(found) == approx(2 * plain_cbf(found, "sub-02_ses-b"), rel=1e-3)
        and constants[0]["Source"] == "column"
    )
    assert "sub-03: failed" in found.said and "has no value for this subject" in found.said
    (bids / "participants.tsv").write_text("participant_id\tt1\nsub-01\t1.65\n")
    assert plain_cbf(aslflow(bids, "--t1-blood", "t1", "--participant-label", "01")) == approx(PLAIN_CBF, rel=3e-3)


@pytest.mark.parametrize(
    "options, words",
    [
        (("--hematocrit", 0.9), "--hematocrit is 0.9"),
        (("--hematocrit", "hkt"), "no column of participants.tsv"),
        (("--hematocrit", "hct"), "hct in line 2 is '4.2'"),
        (("--hematocrit", 0.4, "--t1-blood", 1.7), "give one of them"),
    ],
)
def test_an_impossible_hematocrit_stops_the_call_before_any_work(aslflow, tmp_path, options, words):
    plain_run(tmp_path / "bids")
    (tmp_path / "bids/participants.tsv").write_text("participant_id\thct\nsub-01\t4.2\n")
    found = aslflow(tmp_path / "bids", *options, status=2)
    assert words in found.said and not found.root.exists()


def test_m0_from_suppressed_controls(aslflow, tmp_path):
    late, t1 = 0.035 * np.arange(20), scans.HEAD.each("t1")[:, None]
    level, now = 0.0, 0.0
    for time in np.arange(0.001, 3.8, 0.001):
        level += (1 - level) * -np.expm1(-0.001 / t1)
        level, now = -level if round(time, 3) in (2.05, 3.276) else level, time
    left = np.abs(1 - (1 - level) * np.exp(-(3.8 + late - now) / t1)) * scans.HEAD.each("m0")[:, None]
    keys = {"M0Type": "Absent", "PostLabelingDelay": 2.0, "BackgroundSuppressionPulseTime": [2.05, 3.276]}
    keys |= {"MRAcquisitionType": "2D", "SliceTiming": late.tolist()}
    scans.pairs(
        tmp_path / "bids", scans.image(left[..., None]), scans.label(2.0 + late, pulses=2), scans.SUPPRESSED | keys
    )
    assert not aslflow(tmp_path / "bids").files("sub-01_cbf.nii.gz")
    found = aslflow(tmp_path / "bids", "--m0-from-controls", "--smooth-kernel", 0)
    assert (
        np.median(found.map("cbf")[scans.gray()]) == approx(60, rel=0.03) and "m0_mismatch" in found.quality()["flags"]
    )
