"""Transit time and flow from several delays or labelling durations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aslflow.errors import InputError
from aslflow.methods.fitting.likelihood import Curves, arterial_likelihood, log_likelihood
from aslflow.methods.fitting.neighbors import Neighborhood
from aslflow.methods.fitting.transit_prior import chunks, log_prior, posterior_moments
from aslflow.methods.grid import Array, divide, unmask
from aslflow.methods.models.kinetics import KineticModel, Tissue

# No voxel follows the model more closely than this share of its signal.
_MODEL_ERROR = 0.015
# The gain in log-likelihood that arterial blood must bring: χ² of 14, by chance in about one voxel of 1000.
_ARTERIAL_EVIDENCE = 7.0


class TransitFit(NamedTuple):
    """One value a voxel: CBF (mL/100g/min), transit time (s), their standard deviations, arterial blood (%).

    `unit` is the fitted signal of unit flow, (voxels, timings). `abv` is None where it was not fitted.
    """

    cbf: Array
    att: Array
    cbf_sd: Array
    att_sd: Array
    abv: Array | None
    unit: Array


def fit_transit_time(
    deltam: Array,
    m0: Array,
    model: KineticModel,
    mask: Array,
    zooms: Sequence[float] = (1.0, 1.0, 1.0),
    repeats: Sequence[float] | None = None,
    spatial_prior: bool = True,
) -> TransitFit:
    """Fit mean differences (x, y, z, timings) of a 3D readout, and return the fit as images.

    `m0` is the relaxed signal of tissue, `zooms` the voxel's edges (mm), and `repeats` the pairs behind
    each timing. Noise is estimated from the residuals.
    """
    mask = np.asarray(mask, dtype=bool) & (m0 > 0)
    neighbors, count = Neighborhood(mask, np.array(zooms, dtype=float), m0[mask]), np.count_nonzero(mask)
    tissue = Tissue(np.full(count, 1 / model.constants.t1_tissue), np.zeros(count))
    weights = np.ones(len(model.delays)) if repeats is None else np.array(repeats)
    curves = measured_curves(deltam[mask], m0[mask], weights, None, model, tissue, neighbors)
    fit = fit_voxels(curves, neighbors if spatial_prior else None)
    return TransitFit._make(None if values is None else unmask(values, mask) for values in fit)


def measured_curves(
    deltam: Array,
    m0: Array,
    repeats: Array,
    noise: Array | None,
    model: KineticModel,
    tissue: Tissue,
    neighbors: Neighborhood,
) -> Curves:
    """Prepare mean differences (voxels, timings) for fitting.

    `noise` is each voxel's standard deviation of one difference; without it the fit's residuals stand in.
    """
    if len(model.delays) < 2:
        raise InputError(
            "a transit time needs two or more delays or labelling durations, and the data have one",
            "give the transit time with --att, or use --model consensus",
        )
    ratio = deltam / m0[:, None]
    curves = Curves(ratio, np.asarray(repeats, dtype=float), np.ones(len(m0)), model, tissue)
    variance = _residual_variance(curves, neighbors) * m0**2 if noise is None else noise**2
    # A few repeats give a poor variance, and noise changes slowly in space.
    variance = neighbors.mean(variance) / m0**2
    power = ratio**2 @ curves.weights / len(repeats)
    floor = _MODEL_ERROR**2 * np.maximum(power, 1e-3 * power.mean()) + 1e-20
    return replace(curves, variance=np.maximum(variance, floor))


def _residual_variance(curves: Curves, neighbors: Neighborhood) -> Array:
    count = len(curves.weights)
    if count < 4:
        rough = np.column_stack([column - neighbors.mean(column) for column in curves.ratio.T])
        return rough**2 @ curves.weights / count
    explained = 2 * log_likelihood(curves, curves.transit_grid()).max(axis=1)
    return np.maximum(curves.ratio**2 @ curves.weights - explained, 0) / (count - 2)


def fit_voxels(curves: Curves, neighbors: Neighborhood | None = None, arterial: bool = True) -> TransitFit:
    """Fit every voxel; with `neighbors`, under spatial priors on transit time and flow."""
    grid, scale = curves.transit_grid(), _flow_scale(curves)
    likelihood = log_likelihood(curves, grid, scale)
    prior = log_prior(likelihood, curves, neighbors)
    vessels, arrival = np.empty(0, dtype=int), np.empty(0)
    arterial = arterial and len(curves.weights) >= 4
    if arterial:
        vessels, arrival = _admit_arteries(curves, grid, scale, likelihood, prior)
        if len(vessels) > 0.002 * len(likelihood):
            del prior
            prior = log_prior(likelihood, curves, neighbors)
    att, att_sd = posterior_moments(likelihood, prior, grid)
    del likelihood, prior
    blood = np.zeros_like(curves.ratio)
    blood[vessels] = curves.model.in_arteries(arrival[:, None], curves.tissue.slice_delay[vessels, None])
    parts = [_solve(curves[rows], att[rows], att_sd[rows], blood[rows]) for rows in chunks(len(att))]
    cbf, noise_sd, transit_sd, abv, unit = (np.concatenate(part) for part in zip(*parts))
    noise_sd = np.minimum(noise_sd, 10 * scale)
    if neighbors is not None:
        cbf, noise_sd = neighbors.pool(cbf, noise_sd)
    return TransitFit(cbf, att, np.hypot(noise_sd, transit_sd), att_sd, abv if arterial else None, unit)


def _flow_scale(curves: Curves) -> float:
    """A flow well above that of most voxels, in the data's own units."""
    sample = curves[:: max(1, len(curves.ratio) // 2000)]
    unit = sample.tissue.signal(sample.model, 0.25 * curves.transit_grid()[-1])
    size = np.sqrt(divide(sample.ratio**2 @ sample.weights, unit**2 @ sample.weights))
    return 2 * float(np.percentile(size, 90)) + 1e-12


def _admit_arteries(curves: Curves, grid: Array, scale: float, likelihood: Array, prior: Array) -> tuple[Array, Array]:
    """Find the voxels that need arterial blood, and its arrival; their rows of `likelihood` are replaced."""
    plain = np.concatenate([np.max(likelihood[rows] + prior[rows], axis=1) for rows in chunks(len(prior))])
    # No model can gain more than what the plain one leaves unexplained.
    attainable = 0.5 * curves.misfit(np.zeros(1)) + prior.max(axis=1)
    candidates = np.flatnonzero(attainable - plain > _ARTERIAL_EVIDENCE)
    if not len(candidates):
        return candidates, np.empty(0)
    richer, arrivals = arterial_likelihood(curves[candidates], grid, scale)
    best = np.argmax(richer + prior[candidates], axis=1)
    rows = np.arange(len(best))
    needed = richer[rows, best] + prior[candidates, best] - plain[candidates] > _ARTERIAL_EVIDENCE
    likelihood[candidates[needed]] = richer[needed]
    return candidates[needed], arrivals[rows, best][needed]


def _solve(curves: Curves, att: Array, att_sd: Array, blood: Array) -> tuple[Array, ...]:
    """CBF, its deviation by noise and by the transit time's, arterial volume and the unit signal."""
    weights = curves.weights

    def without_blood(signal: Array) -> Array:
        return signal - blood * divide((signal * blood) @ weights, blood**2 @ weights)[:, None]

    def flow(at: Array, guess: Array | None) -> tuple[Array, Array, Array]:
        unit = curves.tissue.signal(curves.model, at, guess)
        distinct = without_blood(unit) if blood.any() else unit
        power = np.maximum(distinct**2 @ weights, 1e-30)
        return (curves.ratio * distinct) @ weights / power, power, unit

    first = flow(att, None)[0]
    cbf, power, unit = flow(att, first)
    later = flow(np.minimum(att + att_sd, curves.transit_grid()[-1]), first)[0]
    earlier = flow(np.maximum(att - att_sd, 0), first)[0]
    abv = divide(((curves.ratio - cbf[:, None] * unit) * blood) @ weights, blood**2 @ weights)
    transit_sd = np.sqrt(((later - cbf) ** 2 + (earlier - cbf) ** 2) / 2)
    return cbf, np.sqrt(curves.variance / power), transit_sd, np.maximum(abv, 0), unit


def fit_pooled(curves: Curves, region: Array) -> TransitFit:
    """One transit time from the mean curve of a region, then the flow of each voxel (Ye 1997)."""
    pooled, grid = curves[region], curves.transit_grid(801)
    match, power = np.zeros(len(grid)), np.zeros(len(grid))
    for voxels, table in pooled.tables(grid):
        match += table @ (pooled.ratio[voxels].sum(axis=0) * pooled.weights)
        power += len(voxels) * (table**2 @ pooled.weights)
    likelihood = divide(np.maximum(match, 0) ** 2, 2 * power * pooled.variance.mean())[None]
    att, att_sd = (np.full(len(region), value[0]) for value in posterior_moments(likelihood, likelihood * 0, grid))
    cbf, noise_sd, transit_sd, _, unit = _solve(curves, att, att_sd, np.zeros_like(curves.ratio))
    return TransitFit(cbf, att, np.hypot(noise_sd, transit_sd), att_sd, None, unit)


def mean_curve(curves: Curves, fit: TransitFit, region: Array) -> dict[str, list[float]]:
    """A region's mean ΔM/M0 and its mean fit, against the time from the start of labelling (s)."""
    fitted = fit.cbf[region] @ fit.unit[region] / region.sum()
    order = np.argsort(curves.model.times)
    columns = {"time": curves.model.times, "data": curves.ratio[region].mean(axis=0), "fit": fitted}
    return {name: values[order].tolist() for name, values in columns.items()}


def strongest_voxels(curves: Curves) -> Array:
    """The voxels with much label, short of the brightest vessels: a stand-in for grey matter."""
    signal = curves.ratio @ curves.weights
    low, high = np.percentile(signal, [55, 95])
    return (signal >= low) & (signal <= high)


def fit_bolus_duration(curves: Curves) -> float:
    """The duration (s) of a pulsed bolus without a cut-off; infinite where the data do not show its end."""
    if len(curves.weights) < 4:
        return np.inf
    chosen = np.flatnonzero(strongest_voxels(curves))
    sample = curves[chosen[:: max(1, len(chosen) // 600)]]
    grid, durations = sample.transit_grid(200), np.r_[np.arange(0.3, curves.model.times.max(), 0.02), np.inf]
    fits = [
        log_likelihood(replace(sample, model=sample.model.with_bolus(duration)), grid).max(axis=1)
        for duration in durations
    ]
    best = int(np.argmax([fit.sum(dtype=float) for fit in fits]))
    gain = fits[best] - fits[-1]
    return float(durations[best]) if gain.mean() > max(0.25, 4 * gain.std() / np.sqrt(len(gain))) else np.inf
