"""The factor that brings an image of another echo time, flip angle or stored scale onto the series' scale."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from aslflow.bids.inputs.readout import SAME_ECHO, Readout
from aslflow.bids.inputs.run import Run
from aslflow.doubts import Doubt
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.constants import t2_gray
from aslflow.record import Record

# Flip angles (degrees) this close are the same one, rounded otherwise.
SAME_ANGLE = 0.5
SAME_READOUT = "use an M0 with the series' own readout, or correct the sidecar"


@dataclass(frozen=True, kw_only=True)
class Role:
    """What an image is to the series. The defaults are those of an M0, whose every error is one of CBF.

    Attributes
    ----------
    name, remedy, flag : the words of its doubts.
    prefix : that of its constants' names.
    restated : turns a doubt about its scale into one about CBF.
    """

    name: str = "the M0"
    remedy: str = SAME_READOUT
    flag: str = "m0_mismatch"
    prefix: str = "M0"
    restated: Callable[[Doubt], Doubt] = lambda doubt: doubt

    def doubt(self, cause: str, error: float, size: str = "", remedy: str = "") -> Doubt:
        """The doubt about a scale that may be off by the share `error`."""
        return self.restated(Doubt(self.flag, cause, remedy or self.remedy, error, size))


def gain(own: Readout, series: Readout, acquisition: Acquisition, role: Role, record: Record) -> float:
    """The factor for an image with the readout `own`; what it rests on is recorded."""
    return (
        _echo_gain(own, series, acquisition, role, record)
        * _flip_gain(own, series, acquisition, role, record)
        * _unit_gain(own, series, role, record)
    )


def partner_gain(run: Run, controls_serve: bool, record: Record) -> float:
    """The factor for a run's partner series. With `controls_serve`, the controls of both give M0 or R1."""
    if run.partner_file is None or run.partner_readout is None:
        return 1.0

    def restated(doubt: Doubt) -> Doubt:
        if run.fast_casl:
            size = "the runs are subtracted, so a scale that is 1% off moves CBF by 20% or more"
            return replace(doubt, error=None, size=size)
        if controls_serve:
            return doubt
        return replace(doubt, error=0.0, size="only the arterial mask and the uncrushed measures rest on that")

    remedy = "acquire both runs with one readout, or correct the sidecar"
    role = Role(name="the partner run", remedy=remedy, flag="assumed_scale", prefix="Partner", restated=restated)
    factor = gain(run.partner_readout, run.readout, run.acquisition, role, record)
    if factor != 1:
        record.add_constant("PartnerScale", factor, "sidecar")
    return factor


def _echo_gain(own: Readout, series: Readout, acquisition: Acquisition, role: Role, record: Record) -> float:
    if not (own.echo_time and series.echo_time) or abs(own.echo_time - series.echo_time) < SAME_ECHO:
        return 1.0
    later = own.echo_time - series.echo_time
    t2 = t2_gray(acquisition.field_strength, acquisition.spin_echo)
    record.add_constant(f"{role.prefix}EchoDecayTime", t2, "default")
    # The decay is not measured, and is fastest under a gradient echo.
    at_stake = abs(float(np.expm1(later / t2_gray(acquisition.field_strength, spin_echo=False))))
    cause = (
        f"{role.name}'s EchoTime is {own.echo_time:g} s and the series' {series.echo_time:g} s: {role.name} is "
        f"corrected for an assumed {'T2' if acquisition.spin_echo else 'T2*'} of {t2:g} s"
    )
    record.weigh(role.doubt(cause, at_stake, f"up to {at_stake:.0%} of CBF rests on that"))
    return float(np.exp(later / t2))


def _flip_gain(own: Readout, series: Readout, acquisition: Acquisition, role: Role, record: Record) -> float:
    if not (own.flip_angle and series.flip_angle) or abs(own.flip_angle - series.flip_angle) < SAME_ANGLE:
        return 1.0
    cause = f"{role.name}'s FlipAngle is {own.flip_angle:g}° and the series' {series.flip_angle:g}°"
    angles = np.radians([series.flip_angle, own.flip_angle])
    if max(own.flip_angle, series.flip_angle) > 90:
        # These refocus, and a train of echoes settles near the sine of half the angle; too roughly to correct by.
        record.weigh(role.doubt(cause, float(np.divide(*np.sin(angles / 2))) - 1))
        return 1.0
    factor = float(np.divide(*np.sin(angles)))
    cause += f": {role.name} is multiplied by the ratio of their sines, {factor:.3g}"
    if acquisition.spin_echo:
        size = f"if they are angles of refocusing, {abs(factor - 1):.0%} of CBF is in doubt"
        record.weigh(role.doubt(cause, factor - 1, size))
    else:
        record.notes.append(cause)
    return factor


def _unit_gain(own: Readout, series: Readout, role: Role, record: Record) -> float:
    if not (own.unit and series.unit) or np.isclose(own.unit.size, series.unit.size, rtol=1e-3):
        return 1.0
    factor = own.unit.size / series.unit.size
    keys = " and ".join(dict.fromkeys([own.unit.keys, series.unit.keys]))
    cause = f"by {keys}, {role.name} and the series have other scales"
    remedy = "convert both to floating-point values (dcm2niix -p y); if they are such already, remove those keys"
    if not (own.unit.known and series.unit.known):
        record.weigh(role.doubt(f"{cause}, unless they were rescaled in conversion", factor - 1, remedy=remedy))
        return 1.0
    size = f"if the images were rescaled after conversion, CBF is off by a factor of {max(factor, 1 / factor):.3g}"
    record.weigh(role.doubt(f"{cause}: {role.name} is multiplied by {factor:.4g}", factor - 1, size, remedy))
    return factor
