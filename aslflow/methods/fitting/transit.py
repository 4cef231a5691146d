"""Transit time and flow from several delays or labelling durations: the steps of the fit, in order."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aslflow.errors import InputError
from aslflow.methods.fitting import arteries
from aslflow.methods.fitting.curves import Curves, Exchanging, TransitFit, WholeFit, sample_of
from aslflow.methods.fitting.likelihood import Search, best_flow, flow_ridge, high_flow, log_likelihood, relative
from aslflow.methods.fitting.neighbors import Neighborhood
from aslflow.methods.fitting.noise import measured_curves
from aslflow.methods.fitting.posterior import Estimate, solve_flow, summarize
from aslflow.methods.fitting.priors import SpatialPrior, learn_distribution, widened
from aslflow.methods.fitting.smoothing import filter_flow
from aslflow.methods.grid import Array, unmask
from aslflow.methods.models.kinetics import Signal, Tissue

# The mean curve of a region resolves far finer steps of the transit time than a voxel does.
_POOLED_POINTS = (250, 1)
_POOLED_POINTS_WITH_EXCHANGE = (100, 50)
# A voxel that saw no label gets this many times the prior's standard deviation of flow, not an infinite one.
_WIDEST_ERROR = 10.0
# Of the error in flow that comes from the transit time, about this share is a voxel's own; neighbours share the rest.
_OWN_SHARE = 0.6


def fit_transit_time(
    deltam: Array,
    m0: Array,
    model: Signal,
    mask: Array,
    zooms: Sequence[float] = (1.0, 1.0, 1.0),
    repeats: Sequence[float] | None = None,
    spatial_prior: bool = True,
) -> TransitFit:
    """Fit flow and transit time to the mean differences of a 3D readout. Noise is estimated from the residuals.

    Parameters
    ----------
    deltam : array of (x, y, z, timings)
        Mean control minus label.
    m0 : array of (x, y, z)
        The relaxed signal of tissue.
    model : KineticModel
        Or any other `Signal`.
    mask : array of (x, y, z)
        The voxels to fit.
    zooms : three floats
        The voxel's edges (mm).
    repeats : sequence, optional
        The number of pairs behind each timing, if they differ.
    spatial_prior : bool
        Whether neighbours inform each other.

    Returns
    -------
    TransitFit
        As images, with 0 outside the mask.
    """
    check_timings(model)
    mask = np.asarray(mask, dtype=bool) & (m0 > 0)
    m0 = m0[mask]
    neighbors = Neighborhood(mask, np.array(zooms, dtype=float), m0)
    tissue = Tissue(np.full(len(m0), 1 / model.constants.t1_tissue), np.zeros(len(m0)))
    weights = np.ones(len(model.times)) if repeats is None else np.array(repeats)
    curves = measured_curves(deltam[mask], m0, weights, model, tissue, neighbors)
    fit = fit_voxels(curves, neighbors if spatial_prior else None).maps
    return TransitFit._make(None if values is None else unmask(values, mask) for values in fit)


def check_timings(model: Signal) -> None:
    """Raise `InputError` where a model has too few timings to be fitted."""
    if len(model.times) < 2:
        raise InputError(
            "a transit time needs two or more delays or labelling durations, and the data have one",
            "give the transit time with --att, or use --model consensus",
        )


def fit_voxels(curves: Curves, neighbors: Neighborhood | None = None, arterial: bool = True) -> WholeFit:
    """Fit every voxel, under the distribution of transit times that the brain itself shows.

    Parameters
    ----------
    curves : Curves
    neighbors : Neighborhood, optional
        With it, transit time and flow also have spatial priors.
    arterial : bool
        Whether there may be label in arteries. It is fitted if there are four or more timings.

    Returns
    -------
    WholeFit
    """
    search = Search(curves)
    if search.exchange is not None:
        tempering = np.minimum(search.headroom(curves.power), 1).astype(np.float32)
        curves = replace(curves, precision=curves.precision * tempering[:, None])
    sample = search.batch(sample_of(curves.ratio))
    scale = high_flow(curves, search, sample)
    ridge = flow_ridge(scale)
    brain = learn_distribution(relative(log_likelihood(*search.normal_equations(curves, sample), ridge)), search.shape)
    blood = None
    if arterial and curves.distinct_times >= arteries.LEAST_TIMINGS and curves.transit_time is None:
        blood = arteries.remove_arteries(curves, search, brain, scale, neighbors)
        curves = blood.cleaned
    brain = widened(brain, search.shape)
    prior = None if neighbors is None else SpatialPrior(curves, search, neighbors, sample, ridge)
    found = np.empty((len(Estimate._fields), len(curves)))
    for batch in search.batches():
        match, power = search.normal_equations(curves, batch)
        flow = best_flow(match, power, ridge)
        match *= flow
        match *= 0.5
        posterior = relative(match)
        posterior *= brain[:, None] if prior is None else prior(batch, power)
        found[:, batch.voxels] = summarize(posterior, flow, search)
    estimate = Estimate(*found)
    if prior is not None:
        estimate = prior.corrected(estimate)
    return _with_flow(curves, search, estimate, ridge, neighbors, blood)


def fit_pooled(curves: Curves, region: Array) -> WholeFit:
    """Fit one transit time to the mean curve of a region, and then the flow of each voxel (Ye 1997).

    Parameters
    ----------
    curves : Curves
    region : array of bool
        The voxels of grey matter.

    Returns
    -------
    WholeFit
    """
    pooled = curves[region]
    search = Search(pooled, _POOLED_POINTS_WITH_EXCHANGE if isinstance(curves.model, Exchanging) else _POOLED_POINTS)
    match = np.zeros((search.tables.shape[1], 1))
    power = np.zeros_like(match)
    # Every voxel counts alike, as in a mean curve.
    precision = 1 / np.mean(1 / pooled.precision, axis=0, dtype=float)
    for batch in search.batches():
        for table, run in batch.runs:
            members = pooled.ratio[batch.voxels[run]]
            match[:, 0] += search.tables[table] @ (members.sum(axis=0, dtype=float) * precision)
            power[:, 0] += search.squares[table] @ (len(members) * precision)
    likelihood = log_likelihood(match, power, 1e-30)
    posterior = relative(likelihood * np.minimum(search.headroom(2 * likelihood.max(axis=0)), 1))
    one = summarize(posterior, best_flow(match, power, 1e-30), search)
    estimate = Estimate(*(np.full(len(curves), values[0]) for values in one))
    tex = None if search.exchange is None else np.exp(estimate.log_tex)
    flow = solve_flow(curves, estimate.att, tex, estimate.flow)[0]
    estimate = estimate._replace(flow=flow, flow_sd=np.abs(flow) * one.flow_sd / max(one.flow[0], 1e-30))
    return _with_flow(curves, search, estimate, 1e-30, None, None)


def _with_flow(
    curves: Curves,
    search: Search,
    estimate: Estimate,
    ridge: float,
    neighbors: Neighborhood | None,
    blood: arteries.Arteries | None,
) -> WholeFit:
    """Solve for flow at the estimated times, and gather the results."""
    tex = None if search.exchange is None else np.exp(estimate.log_tex)
    cbf, noise_sd, unit = solve_flow(curves, estimate.att, tex, estimate.flow)
    noise_sd = np.minimum(noise_sd, _WIDEST_ERROR / ridge**0.5)
    own_sd = np.sqrt(noise_sd**2 + _OWN_SHARE * estimate.flow_sd**2)
    if neighbors is not None:
        cbf, own_sd = filter_flow(cbf, own_sd, neighbors, curves.correlation)
    cbf_sd = np.sqrt(own_sd**2 + (1 - _OWN_SHARE) * estimate.flow_sd**2)
    maps = TransitFit(cbf, estimate.att, cbf_sd, estimate.att_sd, None if blood is None else blood.volume, unit)
    arterial = np.broadcast_to(np.float32(0), unit.shape) if blood is None else blood.signal
    return WholeFit(maps, arterial, tex, None if tex is None else tex * estimate.log_tex_sd)
