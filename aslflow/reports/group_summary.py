"""Means over subjects, as the group's tables and its page both show them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from aslflow.bids.derivatives.results import Result, by_subject
from aslflow.methods.grid import Array
from aslflow.methods.statistics.summaries import Moments, known_mean
from aslflow.planning.cohort import Cohort


def subject_means(results: Sequence[Result], measures: Sequence[str]) -> Array:
    """Each subject's mean of these columns of the quality row, (subjects, measures)."""
    subjects = by_subject(results).values()
    means = [known_mean([[run.quality.get(name) for name in measures] for run in runs]) for runs in subjects]
    return np.reshape(means, (len(subjects), len(measures)))


def summary(values: Array) -> list[dict[str, Any]]:
    """`n`, `mean` and `sd` for each column of (subjects, any)."""
    moments = Moments(values.shape[1])
    for row in values:
        moments.add(row)
    return [{"n": int(n), "mean": mean, "sd": sd} for n, mean, sd in zip(moments.count, moments.mean, moments.sd)]


def level_summary(cohort: Cohort, measures: Sequence[str]) -> list[dict[str, Any]]:
    """The summary of each measure, for each level of each of the formula's categories."""
    rows = []
    for name, levels in cohort.model.categories.items() if cohort.model else ():
        for level in sorted(set(levels.values())):
            own = [result for result in cohort.summarised if levels.get(result.name) == level]
            rows += [
                {"column": name, "level": level, "measure": measure} | row
                for measure, row in zip(measures, summary(subject_means(own, measures)))
            ]
    return rows
