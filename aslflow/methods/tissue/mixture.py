"""A Gaussian mixture of tissue classes under spatial priors, fitted together with the coil's bias.

This is the expectation-maximisation of Van Leemput (1999): classify the voxels, estimate each class's intensity,
fit a polynomial to the logarithm of what is left, and repeat.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from aslflow.methods.grid import Array
from aslflow.methods.morphology import brightest_neighbor

# The classes, in the order of every array here. FLUID holds all that is dark, so bone too. DEEP is the thalamus
# and the striatum, which are brighter than the cortex. OTHER has any intensity: scalp, marrow, vessels.
GRAY, WHITE, FLUID, DEEP, OTHER = range(5)

# A fourth order follows a head array's shading, and is too stiff to follow anatomy.
_BIAS_ORDER = 4
# So many voxels fix some forty parameters as well as all of them would.
_FITTED_VOXELS = 40_000
# How much each class but OTHER says about the bias. Fluid is too dark, and mixed with bone. White matter lies
# mostly far from the coil, and is darker where it thins out into the gyri, which would pass for bias.
_SAY_IN_BIAS = np.array([2.0, 1.0, 0.0, 1.0])
# About this many per cent of the voxels lie on no edge.
_PURE_SHARE = 40
# OTHER is spread evenly from 0 to this many times white matter's intensity.
_OTHER_RANGE = 1.5
# No class is narrower than this share of white matter's intensity, as it would be in an image without noise.
_LEAST_SPREAD = 0.02


class Mixture(NamedTuple):
    """A fitted mixture.

    Attributes
    ----------
    posteriors : each class's probability, (classes, x, y, z); all OTHER outside the region.
    bias : the smooth factor by which the image is brighter than one whose white matter is at 1.
    means, spreads : the intensity and its standard deviation in each class but OTHER, without the bias.
    """

    posteriors: Array
    bias: Array
    means: Array
    spreads: Array


def fit_mixture(image: Array, priors: Array, region: Array, bias: Array, rounds: int = 12) -> Mixture:
    """Fit the classes and the bias.

    Parameters
    ----------
    image : array
        A T1w, or any image of a head: no order of the intensities is assumed.
    priors : array
        The probability of each class before the image is seen, (classes, x, y, z).
    region : array
        The voxels to classify.
    bias : array
        A first guess at the bias, on any scale.
    rounds : int
        The number of iterations.
    """
    chosen = _some_voxels(region & (image > 0))
    values, prior = image[chosen], np.array([volume[chosen] for volume in priors])
    field = PolynomialField(region, chosen)
    corrected = values / bias[chosen]
    purity = _purity(image, chosen)
    # At first only the voxels of which the priors are sure speak for a class.
    posterior = prior**4
    means = np.array([_weighted_median(corrected, weights) for weights in posterior[:OTHER]])
    spreads = np.array([0.1, 0.1, 0.15, 0.1]) * means[WHITE]
    for _ in range(rounds):
        posterior = _posteriors(corrected, prior, means, spreads)
        means, spreads = _moments(corrected, posterior)
        pure = posterior * purity
        say = pure[:OTHER] * _SAY_IN_BIAS[:, None]
        weights = say.sum(axis=0) + 1e-12
        expected = np.log(_moments(corrected, pure)[0]) @ say / weights
        coefficients = field.fit(np.log(values) - expected, weights)
        corrected = values / np.exp(field.at_samples(coefficients))
    bias = np.exp(field.on_grid(coefficients)) * np.float32(means[WHITE])
    means, spreads = means / means[WHITE], spreads / means[WHITE]
    posteriors = np.zeros(priors.shape, dtype=np.float32)
    posteriors[OTHER] = ~region
    posteriors[:, region] = _posteriors((image / bias)[region], priors[:, region], means, spreads)
    return Mixture(posteriors, bias, means, spreads)


def _some_voxels(region: Array) -> tuple[Array, ...]:
    """The voxels to fit. Each draws a lot of its own, so that a voxel more or less leaves the others' choice alone."""
    lots = np.random.default_rng(0).random(region.shape, dtype=np.float32)
    return np.nonzero(region & (lots * np.count_nonzero(region) < _FITTED_VOXELS))


def _purity(image: Array, voxels: tuple[Array, ...]) -> Array:
    """From 1 for a voxel among its like to 0 for one on an edge, whose intensity is no tissue's own."""
    steepness = (brightest_neighbor(image) + brightest_neighbor(-image))[voxels] / image[voxels]
    return 1 / (1 + np.minimum(steepness / max(np.percentile(steepness, _PURE_SHARE), _LEAST_SPREAD), 100) ** 4)


def _weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    totals = np.cumsum(weights[order], dtype=float)
    return float(values[order][np.searchsorted(totals, totals[-1] / 2)])


def _posteriors(values: Array, priors: Array, means: Array, spreads: Array) -> Array:
    """Bayes' rule for each voxel: (classes, voxels)."""
    means, spreads = means.astype(np.float32)[:, None], spreads.astype(np.float32)[:, None]
    joint = priors.astype(np.float32)
    joint[:OTHER] *= np.exp(-0.5 * np.minimum(((values - means) / spreads) ** 2, 80)) / (np.sqrt(2 * np.pi) * spreads)
    joint[OTHER] /= _OTHER_RANGE * means[WHITE]
    return joint / np.maximum(joint.sum(axis=0), 1e-30)


def _moments(values: Array, posteriors: Array) -> tuple[Array, Array]:
    weights = posteriors[:OTHER].astype(float)
    counts = np.maximum(weights.sum(axis=1), 1e-6)
    means = np.maximum(weights @ values / counts, 1e-6)
    # Large ventricles lie where the nuclei are expected, and must not take their class over.
    means[DEEP] = np.clip(means[DEEP], *sorted(means[[GRAY, WHITE]]))
    squares = np.sum(weights * (values - means[:, None]) ** 2, axis=1)
    variances = squares / counts
    # With a variance of its own, grey matter grows broad and takes the mixed voxels on both its sides.
    variances[[GRAY, WHITE, DEEP]] = squares[[GRAY, WHITE]].sum() / counts[[GRAY, WHITE]].sum()
    return means, np.maximum(np.sqrt(variances), _LEAST_SPREAD * means[WHITE])


class PolynomialField:
    """A smooth field on a grid, as a sum of Legendre polynomials, that is fitted at some voxels of a region."""

    def __init__(self, region: Array, samples: tuple[Array, ...], order: int = _BIAS_ORDER):
        # Beyond the region the polynomials are held at their last value, since they would run away.
        self._axes = [
            legendre.legvander(np.interp(np.arange(size), [along.min(), along.max() + 1e-6], [-1, 1]), order)
            for size, along in zip(region.shape, np.nonzero(region))
        ]
        self._terms = np.array([powers for powers in product(range(order + 1), repeat=3) if sum(powers) <= order]).T
        factors = [axis.T[powers].take(along, axis=1) for axis, along, powers in zip(self._axes, samples, self._terms)]
        self._design = factors[0] * factors[1] * factors[2]

    def fit(self, values: Array, weights: Array) -> Array:
        """The coefficients, by weighted least squares."""
        roots = np.sqrt(weights)
        weighted = self._design * roots
        # A slight ridge calms the corners of the box, in which no voxel lies.
        ridge = 2e-6 * weights.sum() * np.diag(self._terms.sum(axis=0) ** 2)
        return np.linalg.lstsq(weighted @ weighted.T + ridge, weighted @ (roots * values), rcond=None)[0]

    def at_samples(self, coefficients: Array) -> Array:
        """The field at the fitted voxels."""
        return coefficients @ self._design

    def on_grid(self, coefficients: Array) -> Array:
        """The field on the whole grid, kept near the range that it has at the fitted voxels."""
        cube = np.zeros([axis.shape[1] for axis in self._axes])
        cube[tuple(self._terms)] = coefficients
        field = np.einsum("abc,xa,yb,zc->xyz", cube, *self._axes, optimize=True)
        known = self.at_samples(coefficients)
        return np.clip(field, known.min() - 0.1, known.max() + 0.1).astype(np.float32)
