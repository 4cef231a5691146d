"""Cohorts in which the tested contrast is 0, though people differ widely and all else has an effect."""

import numpy as np
from scipy import ndimage

from aslflow.methods.statistics.design import group_design
from aslflow.methods.statistics.hypothesis import hypothesis_of
from aslflow.methods.statistics.inference import permutation_test

MASK = np.ones((10, 10, 6), dtype=bool)
# The formula, the contrast, the sizes of two groups, visits, and the share of visits that are missed.
DESIGNS = {
    "18 against 3": ("group", "group", (18, 3), 1, 0),
    "20 against 5": ("group", "group", (20, 5), 1, 0),
    "18 against 3, with age": ("group + age", "group", (18, 3), 1, 0),
    "age, with groups": ("group + age", "age", (10, 10), 1, 0),
    "one sample": ("1", "intercept", (6, 6), 1, 0),
    "paired": ("session", "session", (5, 5), 2, 0),
    "paired, with global flow": ("session + flow", "session", (6, 6), 2, 0),
    "three visits, some missed": ("session", "v2 - v0", (7, 7), 3, 0.2),
    "slope over time": ("years", "years", (7, 7), 4, 0.2),
    "group by session": ("group*session", "group:session", (15, 4), 2, 0.1),
    "group by time": ("group*years", "group:years", (12, 6), 3, 0.2),
    "group, over visits": ("group*session", "group", (12, 6), 3, 0.2),
}


def _fields(random, count):
    smooth = ndimage.gaussian_filter(random.normal(size=(count, *MASK.shape)), (0, 1, 1, 1), mode="wrap")
    return (smooth / smooth.std()).reshape(count, -1)


def _cohort(random, formula, contrast, sizes, visits, missed):
    """Log-normal maps. Each person has an own level, pattern and trend, and two lack the lowest voxels."""
    count = sum(sizes)
    people, visit = np.divmod(np.flatnonzero(random.random(count * visits) >= missed), visits)
    patient, age = (people >= sizes[0]).astype(float), random.normal(60, 9, count)[people]
    years, flow = visit + random.uniform(-0.3, 0.3, len(people)), random.normal(0, 0.05, len(people))
    age += 5 * patient * ("age" in formula)
    trend = 0.05 * random.normal(size=(count, 1))[people] * (years - (visits - 1) / 2)[:, None] * (visits > 2)
    level = 0.2 * random.normal(size=(count, 1)) + (0.8 if visits == 1 else 0.3) * _fields(random, count)
    maps = 50 * np.exp(level[people] + trend + flow[:, None] + 0.15 * _fields(random, len(people)))
    if formula == "1":
        # A test of the mean needs symmetric errors.
        maps = np.log(maps / 50)
    others = {"group": 15 * patient, "age": -0.5 * age, "session": 10 * visit, "years": -4 * years}
    for column, effect in others.items():
        if column in formula and column != contrast and "v2" not in contrast:
            maps += effect[:, None]
    maps[people < 2, :120] = np.nan
    table = {"group": np.array(["a", "b"])[patient.astype(int)], "session": np.char.add("v", visit.astype(str))}
    table |= {"age": age, "years": years, "flow": flow}
    design = group_design(formula, {name: values.tolist() for name, values in table.items() if name in formula}, people)
    return maps.astype(np.float32), hypothesis_of(design, design.weights(contrast))


def false_findings(design, inference, cohorts, permutations=199):
    """The share of null cohorts with a corrected p under 0.05 (%). "regions" tests the means of 20 blocks."""
    random, hits = np.random.default_rng(0), 0
    for seed in range(cohorts):
        maps, hypothesis = _cohort(random, *DESIGNS[design])
        if inference == "regions":
            found = permutation_test(maps.reshape(len(maps), 20, -1).mean(axis=2), hypothesis, permutations, seed)
        else:
            found = permutation_test(maps, hypothesis, permutations, seed, inference, MASK)
        hits += found.p_fwe.min() < 0.05
    return 100 * hits / cohorts
