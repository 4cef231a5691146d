"""One Nipype interface for each step. Each works alone; `help()` lists its inputs and outputs with units."""

from aslflow.interfaces.activation import ActivationGLM
from aslflow.interfaces.arteries import FindArteries
from aslflow.interfaces.calibration import Calibrate
from aslflow.interfaces.decoding import DecodeHadamard
from aslflow.interfaces.distortion import EstimateField
from aslflow.interfaces.dual_flip import AverageFlipRuns, DualFlip
from aslflow.interfaces.dynamic import Deconvolve, FastCASL, FitTransferFunction, MeasureResponse
from aslflow.interfaces.exchange import FitExchangeTime
from aslflow.interfaces.flow import ComputeCBF
from aslflow.interfaces.motion import AlignM0, CenterOfMassCheck, Realign
from aslflow.interfaces.partial_volume import CorrectPartialVolume, MeasureTissues
from aslflow.interfaces.quality import MeasureQuality
from aslflow.interfaces.registration import CleanMask, RegisterToT1w, RegisterToTemplate
from aslflow.interfaces.relaxation import FitR1, SegmentR1
from aslflow.interfaces.series import BrainMask
from aslflow.interfaces.subtraction import Subtract
from aslflow.interfaces.t1w import ProcessT1w
from aslflow.interfaces.transit import FitTransitTime

__all__ = [
    "ActivationGLM",
    "AlignM0",
    "AverageFlipRuns",
    "BrainMask",
    "Calibrate",
    "CenterOfMassCheck",
    "CleanMask",
    "ComputeCBF",
    "CorrectPartialVolume",
    "DecodeHadamard",
    "Deconvolve",
    "DualFlip",
    "EstimateField",
    "FastCASL",
    "FindArteries",
    "FitExchangeTime",
    "FitR1",
    "FitTransferFunction",
    "FitTransitTime",
    "MeasureQuality",
    "MeasureResponse",
    "MeasureTissues",
    "ProcessT1w",
    "Realign",
    "RegisterToT1w",
    "RegisterToTemplate",
    "SegmentR1",
    "Subtract",
]
