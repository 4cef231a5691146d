"""A contrast's test in many voxels or regions at once, with the family-wise error controlled by permutation.

Data are (rows, voxels), with NaN outside a row's field of view. Each voxel is fitted, and each permutation
refitted, to just the people who have it. nilearn's `permuted_ols` knows neither missing values nor repeated measures.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from aslflow.methods.grid import Array, divide
from aslflow.methods.statistics.clusters import CLUSTER_FORMING_Z, VoxelGraph
from aslflow.methods.statistics.hypothesis import MIN_FREEDOM, Hypothesis
from aslflow.methods.task.glm import z_scores

ALPHA = 0.05
# A voxel is tested where at least this share of the observations has it.
MIN_COVERAGE = 0.75
# Values that are worked on at once: enough for fast matrix products, and some tens of MB.
_BATCH_VALUES = 2**22
# The same for the voxels whose clusters are found at once, each of which costs about 100 bytes.
_GRAPH_VALUES = 2**17
# Scores that differ by less than this share are tied: single precision rounds that much.
_TIE = 1e-4
# A share of a sum of squares that is rounding error.
_NEGLIGIBLE = 1e-9


class Inference(NamedTuple):
    """A contrast in each voxel. Where `tested` is false, the estimates are 0 and the p values are 1.

    Attributes
    ----------
    effect, error : the contrast and its standard error, in the data's unit.
    freedom, people : the degrees of freedom, and the number of people with data.
    p_fwe : the two-sided p, corrected for all the voxels.
    arrangements : how many it rests on, the observed one among them.
    smallest_p : the least that `p_fwe` could have been.
    """

    tested: Array
    effect: Array
    error: Array
    freedom: Array
    people: Array
    p_fwe: Array
    arrangements: int
    smallest_p: float

    @property
    def t(self) -> Array:
        """Student's t."""
        return divide(self.effect, self.error)

    @property
    def z(self) -> Array:
        """The normal deviate with the same tail probability as t."""
        return z_scores(self.t, np.maximum(self.freedom, 1))

    @property
    def p(self) -> Array:
        """The two-sided p of t, uncorrected."""
        return 2 * special.stdtr(np.maximum(self.freedom, 1), -np.abs(self.t))

    @property
    def margin(self) -> Array:
        """Half the width of the 95% confidence interval, uncorrected."""
        return self.error * special.stdtrit(np.maximum(self.freedom, 1), 1 - ALPHA / 2)


def permutation_test(
    rows: Array,
    hypothesis: Hypothesis,
    permutations: int = 1000,
    seed: int = 0,
    inference: str = "voxel",
    mask: Array | None = None,
) -> Inference:
    """Test a contrast in each voxel, two-sided, against the largest score of each permutation (Nichols 2002).

    Parameters
    ----------
    rows : (rows of the design, voxels), with NaN for what is missing.
    hypothesis : from `hypothesis_of`.
    permutations, seed : how many random rearrangements, and which.
    inference : the score: each "voxel" by itself, its "cluster" mass, or "tfce".
    mask : for the last two, the 3D mask whose voxels the columns are.
    """
    model = _Regression(hypothesis.stratum.observations(rows), hypothesis)
    score = _scorer(inference, mask)
    observed, maxima, repeats = None, [], 0
    for regressors in hypothesis.rearranged(permutations, seed, model.batch):
        scores = score(model.approximate_z(regressors))
        observed = scores[0].copy() if observed is None else observed
        # The observed arrangement and its mirror image tie with it exactly, whatever rounding makes of them.
        same = np.abs(regressors @ hypothesis.regressor) > (1 - _NEGLIGIBLE) * (
            np.linalg.norm(regressors, axis=1) * np.linalg.norm(hypothesis.regressor)
        )
        maxima += np.where(same, np.inf, scores.max(axis=1)).tolist()
        repeats += int(same.sum())
    assert observed is not None
    p_fwe = 1 - np.searchsorted(np.sort(maxima), observed * (1 - _TIE)) / len(maxima)
    return Inference(
        model.error > 0,
        model.effect,
        model.error,
        model.freedom,
        model.people,
        p_fwe.round(12),
        len(maxima),
        repeats / len(maxima),
    )


def _scorer(inference: str, mask: Array | None) -> Callable[[Array], Array]:
    if inference == "voxel" or mask is None:
        return np.abs
    graph = VoxelGraph(mask)
    enhance = {"cluster": graph.cluster_mass, "tfce": graph.tfce}[inference]
    step = max(1, _GRAPH_VALUES // int(mask.sum()))
    return lambda z: np.concatenate([enhance(z[start : start + step]) for start in range(0, len(z), step)])


class _Regression:
    """Least squares in each voxel, on the observations that it has. It overwrites them with their residuals.

    Voxels that lack the same observations share a pattern, and all that depends on the design is worked out
    for each pattern once. A permutation then costs one product of its regressor with the residuals.
    """

    def __init__(self, observations: Array, hypothesis: Hypothesis):
        self._nuisance = hypothesis.nuisance
        count, voxels = observations.shape
        self._patterns, self._pattern_of = _distinct_columns(np.isfinite(observations))
        self._whitening, ranks = self._whiten()
        sizes = self._patterns.sum(axis=1)
        freedom = sizes - ranks - 1
        usable = (sizes >= MIN_COVERAGE * count) & (freedom >= MIN_FREEDOM)
        first_of_each = np.unique(hypothesis.stratum.owners, return_index=True)[1]
        self.people = self._patterns[:, first_of_each].sum(axis=1).astype(int)[self._pattern_of]
        self.freedom = np.where(usable, freedom, 0).astype(int)[self._pattern_of]
        self.effect, self.error = np.zeros((2, voxels))
        power = (self._power(hypothesis.regressor[None])[0] * usable)[self._pattern_of]
        step = max(1, _BATCH_VALUES // max(count, self._nuisance.shape[1] ** 2) // 4)
        for start in range(0, voxels, step):
            part = slice(start, start + step)
            observations[:, part] = self._fit(observations[:, part], part, hypothesis.regressor, power[part])
        self._residuals = observations
        self._z_scale = _z_scale(np.maximum(freedom, 1)).astype(observations.dtype)[self._pattern_of]
        self.batch = max(1, _BATCH_VALUES // max(voxels, self._whitening[..., :1].size, count * ranks.max()))

    def _whiten(self) -> tuple[Array, Array]:
        """For each pattern, the matrix that makes the nuisance orthonormal again, and the nuisance's rank."""
        count, terms = self._nuisance.shape
        products = (self._nuisance[:, :, None] * self._nuisance[:, None, :]).reshape(count, terms**2)
        values, vectors = np.linalg.eigh((self._patterns @ products).reshape(len(self._patterns), terms, terms))
        kept = values > _NEGLIGIBLE
        return vectors.transpose(0, 2, 1) * divide(1.0, np.sqrt(values * kept))[:, :, None], kept.sum(axis=1)

    def _power(self, regressors: Array) -> Array:
        """Each regressor's sum of squares beyond what the nuisance explains, (regressors, patterns)."""
        total = self._patterns @ (regressors**2).T
        products = self._nuisance[:, :, None] * regressors.T[:, None, :]
        explained = self._whitening @ np.tensordot(self._patterns, products, axes=1)
        power = total - np.sum(explained**2, axis=1)
        return (power * (power > _NEGLIGIBLE * np.sum(regressors**2, axis=1))).T

    def _fit(self, observations: Array, voxels: slice, regressor: Array, power: Array) -> Array:
        """Set these voxels' effect and error; return the null model's residuals at a length of 1, or 0 if untested."""
        present = np.isfinite(observations)
        values = np.where(present, observations, 0).astype(float)
        whitening = self._whitening[self._pattern_of[voxels]]
        coefficients = np.einsum("vij,vi->jv", whitening, np.einsum("vij,jv->vi", whitening, self._nuisance.T @ values))
        residuals = (values - self._nuisance @ coefficients) * present
        squares = np.sum(residuals**2, axis=0)
        effect = divide(regressor @ residuals, power)
        unexplained = squares - effect**2 * power
        # Values that the model explains to their last digits leave no variance to test against.
        rounding = np.finfo(np.float32).eps ** 2 * np.sum(values**2, axis=0)
        tested = (power > 0) & (unexplained > rounding)
        self.effect[voxels] = effect * tested
        self.error[voxels] = np.sqrt(divide(unexplained * tested, power * self.freedom[voxels]))
        return residuals * divide(1.0 * tested, np.sqrt(squares))

    def approximate_z(self, regressors: Array) -> Array:
        """Each regressor's z in each voxel, (regressors, voxels), from its partial correlation r with the data.

        t's exact z would take longer than all the rest. sqrt(-log(1 - r²)) is nearly proportional to it (Wallace
        1959), and a permutation test holds for any score that treats all arrangements alike.
        """
        kind = self._residuals.dtype
        correlation = regressors.astype(kind) @ self._residuals
        correlation *= np.take(divide(1.0, np.sqrt(self._power(regressors))).astype(kind), self._pattern_of, axis=1)
        z = np.maximum(1 - correlation * correlation, np.finfo(kind).eps)
        np.sqrt(np.abs(np.log(z, out=z), out=z), out=z)
        z *= self._z_scale
        return np.copysign(z, correlation, out=z)


def _z_scale(freedom: Array) -> Array:
    """The factor that makes the approximate z exact at the threshold that forms clusters."""
    distinct, places = np.unique(freedom, return_inverse=True)
    t = special.stdtrit(distinct, special.ndtr(CLUSTER_FORMING_Z))
    return (CLUSTER_FORMING_Z / np.sqrt(np.log1p(t**2 / distinct)))[places]


def _distinct_columns(present: Array) -> tuple[Array, Array]:
    """The distinct columns as rows of 0 and 1, and which of them each column is. All that are too sparse are one."""
    present = present & (present.mean(axis=0) >= MIN_COVERAGE)
    packed = np.ascontiguousarray(np.packbits(present, axis=0).T)
    _, first, which = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    return present[:, first].T.astype(float), which
