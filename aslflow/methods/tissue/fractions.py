"""Tissue fractions from a T1w: a voxel's intensity is the mean of its tissues' own, weighted by their volumes."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from aslflow.methods.filters import smooth
from aslflow.methods.grid import Array
from aslflow.methods.tissue.mixture import DEEP, FLUID, WHITE, Mixture

# Mixed voxels are brighter than pure fluid, which so lies at this percentile of its class.
_FLUID_RANK = 5
# The cortex is thick where its smoothed prior has this share of the highest: in a sixth of the brain.
_THICK_CORTEX = 0.85
# White matter is darker under the cortex than in the depth, by about its own standard deviation. The boundary
# between the two lies where it should if grey matter's level is lowered by as many of those.
_WHITE_EXCESS = 1.0
_IQR_PER_SD = 1.349
# Within this many standard deviations of a pure tissue's intensity, a voxel is more likely noisy than mixed.
_NOISE_MARGIN = 0.7
# The power of the template's odds for white over grey matter; 1 would be Bayes' rule, and trusts the warp too much.
_TRUST_IN_PRIOR = 0.7


class Levels(NamedTuple):
    """The intensities of pure tissues, and the standard deviation within white matter."""

    fluid: float
    gray: float
    deep: float
    white: float
    noise: float


class Expectation(NamedTuple):
    """What the template says of some voxels, each from 0 to 1.

    Attributes
    ----------
    nucleus : how far a voxel is within the deep grey nuclei.
    white : the probability that its tissue is white matter.
    gray_possible : 0 where a dim voxel must be white matter with fluid, as along the ventricles.
    """

    nucleus: Array
    white: Array
    gray_possible: Array


def pure_levels(image: Array, mixture: Mixture, cortex_prior: Array, interior: Array) -> Levels:
    """The intensities of unmixed tissue. A mixture's means are not those: each class has its share of mixed voxels.

    Parameters
    ----------
    image : array
        The T1w without its bias, at 2 mm.
    mixture : Mixture
        Its classes.
    cortex_prior : array
        The template's probability of cortex; 0 where the image is not to be used.
    interior : array
        The voxels that are so far inside the brain that what is dark there is not bone.
    """
    fluid = np.percentile(image[_innermost(_members(mixture.posteriors[FLUID] * interior))], _FLUID_RANK)
    lower, white, upper = np.percentile(image[_innermost(_members(mixture.posteriors[WHITE]))], [25, 50, 75])
    noise = (upper - lower) / _IQR_PER_SD
    # The cortex is too thin to have unmixed voxels. But where it is thickest, its mixtures with the two other tissues
    # about cancel in a local average, and an average does not depend on the scan's resolution.
    thickness = smooth(cortex_prior, 1.0, "reflect") * (cortex_prior > 0)
    averages = smooth(image, 1.0, "reflect")[thickness >= _THICK_CORTEX * np.percentile(thickness, 99.9)]
    gray = np.median(averages[averages >= (fluid + np.median(averages)) / 2]) - _WHITE_EXCESS * noise
    return Levels(*map(float, (fluid, gray, mixture.means[DEEP], white, noise)))


def _members(probability: Array) -> Array:
    return probability >= probability.max() / 2


def _innermost(region: Array) -> Array:
    """The region without its mixed surface, if enough is left."""
    eroded = ndimage.binary_erosion(region)
    return eroded if eroded.sum() > 100 else region


def unmix(values: Array, levels: Levels, expected: Expectation) -> Array:
    """The fractions of grey matter, white matter and CSF, (voxels, 3), of voxels with these intensities.

    Examples
    --------
    >>> neutral = Expectation(nucleus=np.zeros(2), white=np.full(2, 0.5), gray_possible=np.ones(2))
    >>> unmix(np.array([0.3, 0.9]), Levels(fluid=0.2, gray=0.6, deep=0.8, white=1.0, noise=0.0), neutral).round(2)
    array([[0.25, 0.  , 0.75],
           [0.25, 0.75, 0.  ]])
    """
    gray_level = levels.gray + expected.nucleus * (np.clip(levels.deep, levels.gray, 0.97 * levels.white) - levels.gray)
    white = _share(values, gray_level, levels.white, levels.noise)
    # Where the two tissues differ by little more than noise, as in old age, the template helps to tell them apart.
    odds = (expected.white / (1 - expected.white)) ** _TRUST_IN_PRIOR
    white = white * odds / (white * odds + 1 - white)
    gray = np.maximum(_share(values, levels.fluid, levels.gray, levels.noise) - white, 0) * expected.gray_possible
    white += (1 - expected.gray_possible) * (_share(values, levels.fluid, levels.white, levels.noise) - white)
    return np.column_stack([gray, white, np.maximum(1 - gray - white, 0)])


def _share(values: Array, darker: Array | float, brighter: float, noise: float) -> Array:
    """The share of the brighter of two tissues. The line is steepened about its middle, which keeps volumes."""
    contrast = brighter - darker
    width = np.maximum(contrast - 2 * _NOISE_MARGIN * noise, 0.4 * contrast)
    return np.clip(0.5 + (values - (darker + brighter) / 2) / width, 0, 1)
