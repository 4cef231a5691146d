"""The science: arrays and numbers only. The names here are public; the modules behind them are not."""

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.constants import Constants
from aslflow.methods.deconvolution import Kernel, average_kernels, deconvolve
from aslflow.methods.kinetics import KineticModel
from aslflow.methods.relaxation import fit_exponential
from aslflow.methods.subtraction import subtract
from aslflow.methods.transit import fit_transit_time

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
