"""Physical constants and their defaults (Alsop 2015)."""

from dataclasses import dataclass

import numpy as np

from aslflow.methods.acquisition import Acquisition

# mL/100g/min for a flow of 1/s.
CBF_PER_FLOW = 6000.0

_T1_BLOOD = {1.5: 1.35, 3.0: 1.65, 7.0: 2.087}
_FIELDS = (1.5, 3.0, 4.0, 7.0)
_T1_GRAY = (1.19, 1.3, 1.35, 1.93)
# Round values for white matter, at 65% of grey matter's at 3 T; its T1 rises with the field about as that does.
_T1_WHITE = (0.70, 0.85, 0.93, 1.20)
# Round values for grey matter and arterial blood; those at 3 T are the ones that ExploreASL takes.
_T2_FIELDS = (1.5, 3.0, 7.0, 9.4)
_T2_GRAY = (0.095, 0.085, 0.055, 0.042)
_T2_BLOOD = (0.25, 0.165, 0.068, 0.045)
_T2_STAR_GRAY = (0.065, 0.047, 0.030, 0.025)
_EFFICIENCY = {"PCASL": 0.85, "PASL": 0.98, "CASL": 0.68}
SUPPRESSION_PULSE_EFFICIENCY = 0.95


@dataclass(frozen=True, kw_only=True)
class Constants:
    """The constants of the models. Times are in s, `mt_delta` in 1/s, the coefficient in mL/g."""

    t1_blood: float = 1.65
    t1_tissue: float = 1.3
    partition_coefficient: float = 0.9
    labeling_efficiency: float = 0.85
    exchange_time: float = 0.0
    mt_delta: float = 0.0
    extraction: float = 1.0
    t2_tissue: float = 0.085
    t2_blood: float = 0.165


def default_constants(acquisition: Acquisition) -> Constants:
    """The constants for an acquisition's field strength and labelling."""
    return Constants(
        t1_blood=t1_blood(acquisition.field_strength),
        t1_tissue=t1_gray(acquisition.field_strength),
        labeling_efficiency=labeling_efficiency(acquisition),
        t2_tissue=t2_gray(acquisition.field_strength, spin_echo=True),
        t2_blood=t2_blood(acquisition.field_strength),
    )


def nominal_field(tesla: float) -> float:
    """The field that a scanner is sold as: 2.89 T is a 3 T scanner."""
    return next((field for field in _FIELDS if abs(tesla - field) <= 0.05 * field), tesla)


def t1_blood(tesla: float) -> float:
    """T1 of arterial blood (s): the usual value at a usual field, and else by the line of Zhang (2013)."""
    field = nominal_field(tesla)
    return _T1_BLOOD.get(field, 1.316 + 0.110 * field)


def t1_blood_by_hematocrit(hematocrit: float, tesla: float, saturation: float = 0.97) -> float:
    """T1 of arterial blood (s), from its haematocrit and oxygen saturation as fractions (Hales 2016).

    >>> round(t1_blood_by_hematocrit(0.42, 3.0), 3)
    1.766
    """
    field = nominal_field(tesla)
    # Red cells are 70% water, and plasma 95%.
    in_cells = 0.7 * hematocrit / (0.7 * hematocrit + 0.95 * (1 - hematocrit))
    cell_rate = 1.099 - 0.057 * field + 0.17 * (1 - saturation)
    plasma_rate = 0.496 - 0.023 * field
    # Blood in the body relaxes this much more slowly (s) than the samples to which the rates were fitted.
    in_vivo = 0.108
    return in_vivo + 1 / (in_cells * cell_rate + (1 - in_cells) * plasma_rate)


def t1_gray(tesla: float) -> float:
    """T1 of grey matter (s), interpolated between fields and held beyond them."""
    return float(np.interp(nominal_field(tesla), _FIELDS, _T1_GRAY))


def t1_white(tesla: float) -> float:
    """T1 of white matter (s), interpolated between fields and held beyond them."""
    return float(np.interp(nominal_field(tesla), _FIELDS, _T1_WHITE))


def t2_gray(tesla: float, spin_echo: bool) -> float:
    """T2 of grey matter (s), or its T2* under a gradient echo."""
    return float(np.interp(nominal_field(tesla), _T2_FIELDS, _T2_GRAY if spin_echo else _T2_STAR_GRAY))


def t2_blood(tesla: float) -> float:
    """T2 of arterial blood (s)."""
    return float(np.interp(nominal_field(tesla), _T2_FIELDS, _T2_BLOOD))


def labeling_efficiency(acquisition: Acquisition) -> float:
    """The sidecar's efficiency, else that of the labelling less the loss in each suppression pulse; else NaN."""
    if acquisition.efficiency is not None:
        return acquisition.efficiency
    pulses = 1 if acquisition.suppression_pulses is None else acquisition.suppression_pulses
    loss = SUPPRESSION_PULSE_EFFICIENCY**pulses if acquisition.suppressed else 1.0
    return _EFFICIENCY.get(acquisition.labeling, np.nan) * loss
