"""The science: arrays and numbers only. The names here are public; the modules behind them are not."""

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.calibration.relaxation import fit_exponential
from aslflow.methods.constants import Constants
from aslflow.methods.dynamic.deconvolution import deconvolve
from aslflow.methods.dynamic.kernels import Kernel, average_kernels
from aslflow.methods.fitting.transit import fit_transit_time
from aslflow.methods.models.kinetics import KineticModel
from aslflow.methods.subtraction.schemes import subtract

__all__ = [
    "Acquisition",
    "Constants",
    "Kernel",
    "KineticModel",
    "average_kernels",
    "deconvolve",
    "fit_exponential",
    "fit_transit_time",
    "subtract",
]
