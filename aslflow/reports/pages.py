"""Rendering a page as one file. Jinja escapes all that goes into it."""

import base64
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from aslflow import __version__
from aslflow.bids.derivatives.writing import write_text
from aslflow.doubts import explained_flags

MEASURES = {
    "gm_att": ("Grey-matter transit time", "s"),
    "mean_gm_cbf": ("Grey-matter CBF", "mL/100g/min"),
    "mean_wm_cbf": ("White-matter CBF", "mL/100g/min"),
    "mean_deep_wm_cbf": ("Deep white-matter CBF", "mL/100g/min"),
    "mean_left_gm_cbf": ("Left grey-matter CBF", "mL/100g/min"),
    "mean_right_gm_cbf": ("Right grey-matter CBF", "mL/100g/min"),
    "mean_pvgm_cbf": ("Pure grey-matter CBF", "mL/100g/min"),
    "mean_pvwm_cbf": ("Pure white-matter CBF", "mL/100g/min"),
    "mean_lesion_cbf": ("Lesion CBF", "mL/100g/min"),
    "mean_brain_cbf": ("Brain CBF", "mL/100g/min"),
    "gm_tex": ("Grey-matter exchange time", "s"),
    "brain_tex": ("Brain exchange time", "s"),
    "brain_att": ("Brain transit time", "s"),
    "max_com_shift": ("Largest shift", "voxels"),
    "mean_fd": ("Mean displacement", "mm"),
    "n_pairs_kept": ("Pairs kept", ""),
    "qei_cbf": ("Quality index", "0 to 1"),
    "spatial_cov": ("Spatial variation", "SD / mean"),
    "spatial_cov_brain": ("Spatial variation, brain", "SD / mean"),
    "snr": ("Signal to noise", "a voxel"),
    "negative_share": ("Negative voxels", "share"),
    "asymmetry": ("Left less right", "of their mean"),
    "cut_off_share": ("Brain cut off", "share"),
    "registration_dice": ("Registration overlap", "Dice"),
    "uncrushed_overestimate": ("Uncrushed excess, grey", "%"),
    "uncrushed_overestimate_brain": ("Uncrushed excess, brain", "%"),
    "transfer_correlation": ("Fit to laser Doppler", "r"),
    "distortion_shift": ("Distortion", "voxels"),
    "blur_z": ("Blur along the third axis", "mm"),
    "brain_volume": ("Brain volume", "L"),
    "gray_volume": ("Grey-matter volume", "L"),
    "white_volume": ("White-matter volume", "L"),
    "template_fit": ("Fit to the template", "r"),
}


def number(value: Any) -> str:
    """A value to three significant digits, or whole if it has more."""
    if isinstance(value, list):
        return ", ".join(map(number, value))
    if value is None or value != value:
        return "n/a"
    if isinstance(value, float):
        # Rounding errors show as 0, and without a sign; an effect per mm³ of brain is far above them.
        return f"{value:.0f}" if abs(value) >= 100 else f"{round(value, 12) + 0:.3g}"
    return str(value)


def embedded(path: Path) -> str:
    """A picture as a data URL."""
    kind = {".png": "png", ".svg": "svg+xml"}.get(path.suffix, "jpeg")
    return f"data:image/{kind};base64,{base64.b64encode(path.read_bytes()).decode()}"


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(loader=jinja2.PackageLoader("aslflow.reports"), autoescape=True, trim_blocks=True)
    environment.filters |= {"number": number, "embedded": embedded}
    environment.globals |= {
        "version": __version__,
        "explained_flags": explained_flags,
        "MEASURES": MEASURES,
    }
    return environment


def compile_subject_templates() -> None:
    """Do now what the first subject's page would, so that processes forked from this one need not."""
    environment = _environment()
    for name in environment.list_templates(filter_func=lambda name: not name.startswith("group")):
        environment.get_template(name)


def write_page(path: Path, template: str, **content: Any) -> str:
    """Fill a template, and write it whole."""
    return write_text(path, _environment().get_template(template).render(**content))
