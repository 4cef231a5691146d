"""Blocks of tissue, whose label is summed parcel by parcel and so shares no formula with the model."""

from typing import NamedTuple

import numpy as np
from scipy import special

from aslflow.methods import Constants, KineticModel
from aslflow.methods.fitting.curves import Curves
from aslflow.methods.fitting.neighbors import Neighborhood
from aslflow.methods.fitting.noise import measured_curves
from aslflow.methods.models.kinetics import Tissue
from aslflow.methods.subtraction.schemes import Differences, difference_noise, group_means

PCASL = KineticModel(False, np.array([0.25, 0.6, 0.95, 1.3, 1.65, 2.0]), np.full(6, 1.4), Constants())
SHAPE = (20, 20, 10)
# That of one difference in the phantoms, as a share of M0.
NOISE = 0.0028
# Quantiles of a gamma distribution of shape 2, in an order that is even with respect to the parcels' own.
GAMMA = special.gammaincinv(2, (0.5 + 0.618034 * np.arange(5000)[:, None]) % 1)


def curve(cbf=60.0, att=1.0, t1=1.3, dispersion=0.0, model=PCASL, later=0.0):
    """ΔM / M0 at each timing, from 5,000 parcels of blood."""
    transit = att + dispersion * (GAMMA - 2) / np.sqrt(2)
    arrival = transit + np.linspace(0, 1, 5000)[:, None] * model.durations
    stay = model.times + later - arrival
    left = np.exp(-(arrival if model.pulsed else transit) / 1.65 - np.abs(stay) * (1 / t1 + cbf / 5400))
    return 2 * 0.85 / 0.9 * cbf / 6000 * model.durations * np.mean(left * (stay > 0), axis=0)


class Scan(NamedTuple):
    curves: Curves
    neighbors: Neighborhood


def scan(clean, noise=NOISE, model=PCASL, shape=SHAPE, tissue=None, spoil=lambda values: values, att=None):
    """Four repeats of `clean`, which broadcasts to (x, y, z, timings). `spoil` changes the noise."""
    timings = len(model.times)
    groups = np.tile(np.arange(timings), 4)
    errors = spoil(noise * np.random.default_rng(1).standard_normal((*shape, len(groups))))
    values = (np.broadcast_to(clean, (*shape, timings))[..., groups] + errors).reshape(-1, len(groups))
    differences = Differences(values, groups, np.arange(len(groups)))
    ones = np.ones(len(values))
    neighbors = Neighborhood(np.ones(shape, dtype=bool), np.full(3, 3.5), ones)
    tissue = tissue or Tissue(ones / 1.3, 0 * ones)
    means, repeats = group_means(values, groups), np.full(timings, 4)
    noise = difference_noise(differences)
    return Scan(measured_curves(means, ones, repeats, model, tissue, neighbors, noise, differences, att), neighbors)


def covered(estimate, sd, true):
    return np.mean(np.abs(estimate - true) < 1.96 * sd)
