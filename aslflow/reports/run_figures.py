"""All the figures of one analysis, in the order of its page."""

from aslflow.record import DrawnFigure, Record
from aslflow.reports import plots
from aslflow.reports.carpet import carpet
from aslflow.reports.distortion import distortion
from aslflow.reports.flow_maps import flow_maps
from aslflow.reports.kinetic_curve import fitted_curve
from aslflow.reports.maps import RunMaps, contrasts
from aslflow.reports.slice_bands import slice_bands


def draw_figures(record: Record) -> list[DrawnFigure]:
    """Draw into the working folder; return each figure's path, title and caption."""
    if "desc-brain_mask" not in record.files:
        return []
    maps = RunMaps(record)
    figures = [
        *flow_maps(record),
        *carpet(record),
        *maps.outlines(),
        *distortion(record),
        *plots.motion(record),
        *slice_bands(record),
        *fitted_curve(record),
    ]
    figures += [*plots.r1_histogram(record), *plots.design_matrix(record), *plots.dynamics(record)]
    for contrast in contrasts(record):
        figures += [*maps.activation(contrast), *plots.cycle_average(record, contrast)]
    return [DrawnFigure(path=figure.path, title=figure.title, caption=figure.caption) for figure in figures]
