"""No silent wrong number: each faulty dataset gives the truth, or a flag or a refusal that names the cause."""

import json
import re
import shutil
from dataclasses import dataclass

import numpy as np
import pytest
from pytest import approx

from aslflow.simulate.experiments import RAT_SLICE
from aslflow.simulate.head import rat
from aslflow.simulate.physics import Blood
from aslflow.simulate.scanner import Protocol
from tests import scans
from tests.scans import SUPPRESSED, UNSUPPRESSED, X, Y, Z, label, m0, pairs, series, static, suppressed, unsuppressed
from tests.support import EXAMPLES, copy_example, edit, load, save, shared, truth

CASES = {}


@dataclass
class Due:
    """The flag, or "refused"; words of its cause; the true CBF, if the data allow it; and whether the keys tell."""

    flag: str | None = None
    words: str = ""
    cbf: float | None = 60
    by_keys: bool = True


def case(*due, **details):
    return lambda make: CASES.setdefault(make.__name__, (make, Due(*due, **details)))[0]


@case()
def nothing_unusual(root):
    suppressed(root)
    m0(root)


# Is M0 comparable with the series?


@case()
def m0_with_four_echoes(root):
    echoes = [0.014, 0.04, 0.07, 0.1]
    suppressed(root)
    m0(root, *(static(6) * np.exp((0.014 - echo) / 0.09) for echo in echoes), EchoTime=echoes)


@case()
def m0_echoes_in_files(root):
    suppressed(root)
    for number, echo in enumerate([0.014, 0.05], 1):
        m0(
            root,
            static(6) * np.exp((0.014 - echo) / 0.09),
            name=f"sub-01_echo-{number}",
            EchoTime=echo,
            IntendedFor=None,
        )


@case("m0_mismatch", "EchoTime")
def m0_at_a_later_echo(root):
    suppressed(root, PulseSequenceType="EPI")
    m0(root, static(6) * np.exp(-0.012 / 0.05), EchoTime=0.026)


@case("m0_mismatch", "recovery series")
def m0_by_inversion_recovery(root):
    suppressed(root)
    m0(
        root,
        *(static(time, start=-1.0) for time in (0.2, 1.5, 2.6)),
        InversionTime=[0.2, 1.5, 2.6],
        RepetitionTimePreparation=9,
    )


@case("m0_mismatch", "recovery series")
def m0_by_saturation_recovery_under_that_key(root):
    suppressed(root)
    m0(root, *map(static, (0.6, 1.4, 2.4)), InversionTime=[0.6, 1.4, 2.4])


@case()
def m0_after_a_named_saturation(root):
    suppressed(root)
    m0(root, static(2.2), SaturationTime=2.2)


@case("m0_mismatch", "InversionTime of 1.4", cbf=None)
def m0_at_one_inversion_time(root):
    series(root, [label(pulses=2)], ["deltam"], SUPPRESSED)
    m0(root, static(1.4, start=-1.0), InversionTime=1.4)


@case("m0_mismatch", "InversionTime of 1.4", cbf=None)
def that_m0_beside_a_suppressed_one(root):
    m0_at_one_inversion_time(root)
    m0(root, 0.12 * static(9), name="sub-01_acq-b", BackgroundSuppression=True)


@case()
def m0_at_another_flip_angle(root):
    suppressed(root, FlipAngle=90, PulseSequenceType="EPI")
    m0(root, static(9) * 0.5, FlipAngle=30, RepetitionTimePreparation=9)


@case()
def m0_in_both_phase_encodings(root):
    suppressed(root, PhaseEncodingDirection="j-")
    m0(root, name="sub-01_acq-a", PhaseEncodingDirection="j-")
    m0(root, 0.7 * static(6), name="sub-01_acq-b", PhaseEncodingDirection="j")


@case("m0_mismatch", "PhaseEncodingDirection")
def m0_in_the_other_phase_encoding_alone(root):
    suppressed(root, PhaseEncodingDirection="j-")
    m0(root, PhaseEncodingDirection="j")


@case()
def a_suppressed_m0_beside_a_true_one(root):
    suppressed(root)
    m0(root, name="sub-01_acq-a")
    m0(root, 0.12 * static(9), name="sub-01_acq-b", BackgroundSuppression=True)


@case("m0_mismatch", "no key says why", by_keys=False)
def unlike_m0_volumes_without_a_key(root):
    suppressed(root)
    m0(root, static(6), 0.6 * static(6), 0.4 * static(6))


@case("m0_mismatch", "recovered for only 0.8 s")
def m0_far_from_relaxed(root):
    suppressed(root)
    m0(root, static(0.8), RepetitionTimePreparation=0.8)


# Do the images agree with the keys?


@case("m0_mismatch", "times as bright", by_keys=False)
def m0_at_a_higher_gain(root):
    unsuppressed(root)
    m0(root, 1.5 * static(6))


@case("m0_mismatch", "times as bright", by_keys=False)
def m0_at_a_slightly_lower_gain(root):
    unsuppressed(root)
    m0(root, 0.85 * static(6))


@case("m0_mismatch", "shading", by_keys=False)
def shading_corrected_in_m0_alone(root):
    unsuppressed(root, np.exp(0.9 * (X**2 + Y**2) - 0.3))
    m0(root)


@case("m0_mismatch", "shading", by_keys=False)
def shading_from_front_to_back_in_m0_alone(root):
    unsuppressed(root)
    m0(root, static(6) * (1 + 0.35 * Y))


@case("m0_mismatch", "ImageType", cbf=None)
def shading_corrected_in_one_of_two_suppressed_scans(root):
    suppressed(root, Manufacturer="Siemens", ImageType=["ORIGINAL", "NORM"])
    m0(root, static(6) * (1 + 0.35 * Y), Manufacturer="Siemens", ImageType=["ORIGINAL"])


@case("m0_mismatch", "M0 is suppressed too", cbf=None, by_keys=False)
def m0_suppressed_like_the_series(root):
    pairs(root, 0.55 * static(9), label(pulses=2), SUPPRESSED)
    m0(root, 0.55 * static(9))


@case("m0_mismatch", "the series is suppressed", by_keys=False)
def suppression_that_the_sidecar_denies(root):
    pairs(root, 0.12 * static(9), label(), UNSUPPRESSED)
    m0(root)


@case("m0_mismatch", "M0Estimate", cbf=None, by_keys=False)
def an_estimate_on_another_scale(root):
    unsuppressed(root, M0Type="Estimate", M0Estimate=2200)


def presaturated_bands(root, with_m0):
    late, volumes, delays = 0.06 * (np.arange(20) % 5), [], []
    for delay in (0.3, 0.8, 1.3, 1.8, 2.3):
        control = static(1.5 + delay + late)
        volumes += [control, control - label(delay + late, 1.5, stays=False)] * 2
        delays += [delay] * 4
    keys = UNSUPPRESSED | {"MRAcquisitionType": "2D", "SliceTiming": late.tolist(), "LabelingDuration": 1.5}
    keys |= {"PostLabelingDelay": delays, "RepetitionTimePreparation": [delay + 2.2 for delay in delays]}
    series(root, volumes, ["control", "label"] * 10, keys | {"M0Type": "Separate" if with_m0 else "Absent"})


@case()
def a_presaturation_that_no_key_names(root):
    presaturated_bands(root, with_m0=True)
    m0(root)


@case()
def that_presaturation_without_an_m0(root):
    presaturated_bands(root, with_m0=False)


@case("m0_mismatch", "presaturated", cbf=None)
def controls_as_m0_that_may_not_be_presaturated(root):
    keys = {"ArterialSpinLabelingType": "PASL", "BolusCutOffFlag": True, "BolusCutOffTechnique": "Q2TIPS"}
    keys |= {"BolusCutOffDelayTime": 0.7, "M0Type": "Absent", "LabelingDuration": None}
    pairs(root, static(4.6), label(1.8, 0.7, alpha=0.98, pulsed=True), UNSUPPRESSED | keys)


# Is the timing possible, and is the sequence what it claims?


@case()
def an_impossible_tr_beside_a_sound_one(root):
    unsuppressed(root, M0Type="Absent", RepetitionTimePreparation=0.6, RepetitionTime=4.6)


@case("refused", "impossibly short")
def an_impossible_tr_alone(root):
    unsuppressed(root, M0Type="Absent", RepetitionTimePreparation=0.6)


@case()
def an_m0_with_the_time_between_its_excitations(root):
    suppressed(root)
    m0(root, RepetitionTimePreparation=0.012, RepetitionTime=6)


@case("timing", "inflow time", cbf=None)
def an_inflow_time_given_as_the_delay(root):
    suppressed(root, PostLabelingDelay=3.6)
    m0(root)


@case("timing", "SliceTiming runs to", cbf=None)
def slices_spread_over_the_whole_tr(root):
    suppressed(root, MRAcquisitionType="2D", SliceTiming=np.linspace(0, 4.3, 20).tolist())
    m0(root)


@case("timing", "at one time", cbf=None)
def all_slices_at_once(root):
    suppressed(root, MRAcquisitionType="2D", SliceTiming=[0] * 20)
    m0(root)


@case("timing", "after the readout", cbf=None)
def suppression_after_the_readout(root):
    suppressed(root, PostLabelingDelay=1.3, BackgroundSuppressionPulseTime=[1.9, 3.3])
    m0(root)


@case()
def pulses_that_are_listed_and_not_counted(root):
    suppressed(
        root, pulses=4, BackgroundSuppressionNumberPulses=None, BackgroundSuppressionPulseTime=[1.9, 2.5, 3, 3.4]
    )
    m0(root)


@case("timing", "pattern every 3 pairs", cbf=None, by_keys=False)
def several_delays_under_one(root):
    volumes = [volume for delay in (1.3, 1.8, 2.6) * 4 for volume in (static(4.6), static(4.6) - label(delay))]
    series(root, volumes, ["control", "label"] * 12, UNSUPPRESSED)
    m0(root)


@case("timing", "changes its sign", cbf=None, by_keys=False)
def an_order_that_slips(root):
    pair = [static(4.6), static(4.6) - label()]
    series(root, pair * 5 + pair[::-1] * 3, ["control", "label"] * 8, UNSUPPRESSED)
    m0(root)


@case("model_assumption", "name is that of PASL", cbf=None)
def pasl_called_pcasl(root):
    suppressed(
        root,
        PulseSequenceDetails="%SiemensSeq%\\ep2d_pasl",
        MRAcquisitionType="2D",
        SliceTiming=[0.03 * z for z in range(20)],
    )
    m0(root)


@case("model_assumption", "ImagingFrequency")
def a_field_that_the_frequency_contradicts(root):
    suppressed(root, MagneticFieldStrength=1.5, ImagingFrequency=127.7)
    m0(root)


# What vendors do

GE = SUPPRESSED | {"Manufacturer": "GE MEDICAL SYSTEMS", "M0Type": "Included", "NumberOfExcitations": 2}


@case()
def ges_m0_after_its_saturation(root, factor=64, **keys):
    series(root, [factor * label(pulses=2), static(2.0)], ["deltam", "m0scan"], GE | keys)


@case()
def ges_m0_in_a_file_of_its_own(root):
    series(root, [64 * label(pulses=2)], ["deltam"], GE | {"M0Type": "Separate"})
    m0(root, static(2.0), RepetitionTimePreparation=4.6)


@case()
def ge_rescaled_by_its_user(root):
    ges_m0_after_its_saturation(root, factor=1)


@case()
def ge_with_label_and_control(root):
    suppressed(root, Manufacturer="GE")
    m0(root, Manufacturer="GE")


@case("assumed_scale", "which the sidecar lacks", cbf=120)
def ge_without_its_averages(root):
    ges_m0_after_its_saturation(root, NumberOfExcitations=None)


@case("model_assumption", "analysed as PCASL")
def ge_called_casl(root):
    ges_m0_after_its_saturation(root, ArterialSpinLabelingType="CASL")


def easl(root, durations, flow, averages):
    delays = (0.7 + np.cumsum([0, *durations[:-1]])).round(3).tolist()
    volumes = [32 * flow * label(delay, length, 2, stays=False) for delay, length in zip(delays, durations)]
    keys = {"PostLabelingDelay": [*delays, 0], "LabelingDuration": [*durations, 0], "NumberOfExcitations": averages}
    series(root, [*volumes, static(2.0)], ["deltam"] * len(delays) + ["m0scan"], GE | keys)


@case(cbf=36)
def ge_with_short_boluses_and_low_flow(root):
    easl(root, [0.2, 0.25, 0.3, 0.35, 0.45, 0.65, 1.1], 0.6, averages=1)


@case("assumed_scale", "count the 4 encodings")
def ge_with_encodings_as_averages(root):
    easl(root, [0.6, 0.9, 1.9], 1.0, averages=4)


def philips(root, floating, factor, **keys):
    keys |= {"Manufacturer": "Philips", "UsePhilipsFloatNotDisplayScaling": floating, "PhilipsRescaleSlope": 2.0}
    pairs(root, factor * 0.12 * static(9), factor * label(pulses=2), SUPPRESSED | keys | {"PhilipsScaleSlope": 0.03})
    m0(root, **keys, PhilipsScaleSlope=0.02)


@case("m0_mismatch", "PhilipsScaleSlope")
def philips_display_values(root):
    philips(root, 0, 1.5)


@case()
def philips_floating_point_values(root):
    philips(root, 1, 1.0)


@case("m0_mismatch", "PhilipsRWVSlope")
def philips_real_world_values_of_an_old_converter(root):
    philips(root, 1, 1.5, PhilipsRWVSlope=2.0, ConversionSoftwareVersion="v1.0.20190902")


@case("timing", "Look-Locker", cbf=None)
def philips_phases_that_nothing_proves(root):
    delays = [0.6, 1.0, 1.4, 1.8]
    volumes = [volume for delay in delays for volume in (0.1 * static(9), 0.1 * static(9) - label(delay, stays=False))]
    keys = {"Manufacturer": "Philips", "FlipAngle": 35, "PostLabelingDelay": np.repeat(delays, 2).tolist()}
    series(root, volumes, ["control", "label"] * 4, SUPPRESSED | keys)
    m0(root)


@case("assumed_scale", "tenfold", by_keys=False)
def siemens_tenfold_m0(root):
    suppressed(root, Manufacturer="Siemens")
    m0(root, 0.1 * static(6))


@case()
def siemens_first_volume_fully_relaxed(root):
    late = 0.02 * np.arange(20)
    control, keys = static(1.7 + late), {"Manufacturer": "Siemens", "M0Type": "Included", "MRAcquisitionType": "2D"}
    keys |= {"ArterialSpinLabelingType": "PASL", "BolusCutOffFlag": True, "BolusCutOffTechnique": "Q2TIPS"}
    keys |= {"BolusCutOffDelayTime": 0.7, "PostLabelingDelay": 1.7, "LabelingDuration": None}
    keys |= {"SliceTiming": late.tolist(), "RepetitionTimePreparation": 2.3}
    pair = [control, control - label(1.7 + late, 0.7, alpha=0.98, pulsed=True)]
    series(root, [static(30), *pair * 3], ["m0scan"] + ["control", "label"] * 3, UNSUPPRESSED | keys)


@case()
def siemens_first_volume_called_a_control(root):
    pair = [0.12 * static(9), 0.12 * static(9) - label(pulses=2)]
    series(root, [static(30), pair[1], *pair * 5], ["control", "label"] * 6, SUPPRESSED | {"Manufacturer": "Siemens"})
    m0(root)


# Is the model within its range?


@case("short_delay", "0.5 s to arrive", cbf=None)
def a_short_delay(root):
    pairs(root, 0.12 * static(9), label(0.5, pulses=2), SUPPRESSED | {"PostLabelingDelay": 0.5})
    m0(root)


def pasl(root, inversion_time, cutoff):
    keys = {"ArterialSpinLabelingType": "PASL", "LabelingDuration": None, "PostLabelingDelay": inversion_time}
    keys |= {"BolusCutOffFlag": bool(cutoff), "BolusCutOffTechnique": "QUIPSSII", "BolusCutOffDelayTime": cutoff}
    difference = label(inversion_time, min(cutoff or 9, 0.9), 2, 0.98, pulsed=True)
    pairs(root, 0.12 * static(9), difference, SUPPRESSED | keys)
    m0(root)


@case("short_delay", "0.4 s to arrive", cbf=None)
def a_short_inversion_time(root):
    pasl(root, 1.2, 0.8)


@case("model_assumption", "empties sooner", cbf=None)
def a_cut_off_after_the_slab_has_emptied(root):
    pasl(root, 2.6, 1.6)


@case("model_assumption", "cannot give the transit time", cbf=None)
def one_inversion_time_without_a_cut_off(root):
    pasl(root, 1.6, None)


@case("model_assumption", "magnetisation transfer", cbf=None)
def casl_with_one_coil(root):
    suppressed(root, ArterialSpinLabelingType="CASL", CASLType="single-coil")
    m0(root)


@case()
def casl_with_two_coils(root):
    suppressed(root, 0.68 / 0.85, ArterialSpinLabelingType="CASL", CASLType="double-coil")
    m0(root)


# Is the map usable?


def unusable(flag, words):
    return case(flag, words, cbf=None, by_keys=False)


@unusable("asymmetry", "the left side")
def one_side_unlabelled(root):
    suppressed(root, np.where(X < 0, 0.3, 1))
    m0(root)


@unusable("asymmetry", "the right")
def one_carotid_half_labelled(root):
    suppressed(root, np.where((X > 0) & (Y > -0.4), 0.5, 1))
    m0(root)


@unusable("asymmetry", "the posterior brain")
def the_vertebral_arteries_unlabelled(root):
    suppressed(root, np.where(Y < -0.45, 0.15, 1))
    m0(root)


@unusable("low_snr", "signal-to-noise")
def too_much_noise(root):
    suppressed(root, noise=7)
    m0(root)


@unusable("low_snr", "negative")
def a_band_of_negative_flow(root):
    suppressed(root, np.where(np.abs(Z) < 0.15, -0.5, 1))
    m0(root)


@unusable("vascular", "still in the arteries")
def label_in_the_arteries(root):
    suppressed(root, np.where(np.random.default_rng(0).random(X.shape) < 0.06, 8, 0.4))
    m0(root)


@unusable("coverage", "cuts off")
def the_top_of_the_brain_cut_off(root):
    nothing_unusual(root)
    for file in root.glob("sub-01/perf/*.nii"):
        save(file, load(file)[:, :, :12].copy(), scans.GRID.affine)


@pytest.mark.parametrize("name", CASES)
def test_a_faulty_dataset_is_right_or_loud(aslflow, tmp_path, name):
    (make, due), root = CASES[name], tmp_path / "bids"
    make(root)
    if due.flag == "refused":
        assert due.words in aslflow(root, status=1).said
        return
    found = aslflow(root)
    if due.cbf:
        assert np.median(found.map("cbf")[scans.gray()]) == approx(due.cbf, rel=0.05)
    if due.flag is None:
        assert not found.quality()["flags"]
        return
    doubts = [doubt for doubt in found.sidecar()["Doubts"] if doubt["Flag"] == due.flag]
    assert due.flag in found.quality()["flags"] and due.words in json.dumps(doubts)
    assert all(doubt["Cause"] in found.said and doubt["Size"] and doubt["Remedy"] for doubt in doubts)
    assert f"<code>{due.flag}</code>" in (found.root / "sub-01.html").read_text()
    if due.by_keys:
        assert f"{due.flag}: " in aslflow(root, "--check-only").said


def test_one_long_labelling_with_an_r1_under_the_rf(aslflow, tmp_path, measured):
    root = copy_example("ye", tmp_path)
    stem = root / "sub-01/perf/sub-01"
    durations = json.loads((root / "sub-01/perf/sub-01_asl.json").read_text())["LabelingDuration"]
    types = (root / "sub-01/perf/sub-01_aslcontext.tsv").read_text().split()[1:]
    kept = [kind if duration == 3.6 else "n/a" for kind, duration in zip(types, durations)]
    (root / "sub-01/perf/sub-01_aslcontext.tsv").write_text("\n".join(["volume_type", *kept]))
    assert aslflow(root, "--t1-blood", 1.2).quality()["flags"] == {"model_assumption"}
    quality = aslflow(root, "--t1-blood", 1.2, "--att", 0.96).quality()
    assert measured("grey CBF", quality["mean_gm_cbf"]) == approx(75, rel=0.05) and not quality["flags"]
    shutil.copy(EXAMPLES / "ye/sub-01/perf/sub-01_aslcontext.tsv", f"{stem}_aslcontext.tsv")
    edit(f"{stem}_asl.json", M0Type="Absent")
    for file in stem.parent.glob("*_m0scan.*"):
        file.unlink()
    assert "model_assumption: in CASL with one coil" in aslflow(root, "--t1-blood", 1.2).said


def test_fast_casl_without_an_efficiency(aslflow, tmp_path):
    root = copy_example("fast-casl", tmp_path)
    for file in root.rglob("*_asl.json"):
        edit(file, LabelingEfficiency=None)
    assert "model_assumption: fast CASL" in aslflow(root, "--check-only").said
    assert "model_assumption" not in aslflow(root, "--check-only", "--labeling-efficiency", 0.59).said


def test_a_rat_with_tenfold_voxels_is_no_person(aslflow, dataset):
    protocol = Protocol(timings=[(0.3, 3.0)] * 2, repetition_time=9, field=9.4, blood=Blood(2.35, stays=True))
    dataset.asl("sub-01", rat(cbf=220), RAT_SLICE, protocol, noise=0.3, Manufacturer="Bruker BioSpin")
    for file in dataset.root.glob("sub-01/perf/*.nii.gz"):
        save(file, load(file), np.diag([10, 10, 10, 1]) @ RAT_SLICE.affine)
    found = aslflow(dataset.root)
    assert "enlarged tenfold" in found.said and not found.quality()["flags"]
    assert np.median(found.map("cbf")[truth(dataset.root, "sub-01_label-gray_probseg") > 0.5]) == approx(220, rel=0.05)


def test_a_real_angiogram_is_flagged(aslflow, tmp_path):
    root = shutil.copytree(shared("real/siemens-mpld2d"), tmp_path / "bids", copy_function=shutil.copyfile)
    delays = json.loads((root / "sub-01/perf/sub-01_asl.json").read_text())["PostLabelingDelay"]
    context = root / "sub-01/perf/sub-01_aslcontext.tsv"
    kept = [kind if delay <= 0.25 else "n/a" for kind, delay in zip(context.read_text().split()[1:], delays)]
    context.write_text("\n".join(["volume_type", *kept]))
    assert {"short_delay", "vascular"} <= aslflow(root).quality()["flags"]


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.iterdir() if path.name != "anatomy"))
def test_no_example_raises_a_false_alarm(aslflow, name):
    flagged = re.findall(r"(\S+): done: .*flags: (\S+)", aslflow(EXAMPLES / name).said)
    # Alone, the two shortest delays of a split protocol are truly too short. Their joint fit has no flag.
    assert [flags for _, flags in flagged] == ["short_delay"] * 2 * (name == "split-delays")
    assert "sub-01" not in dict(flagged)
