"""Whether the volumes that the keys call repeats of one another are that."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from aslflow.doubts import Doubt
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array
from aslflow.methods.subtraction.schemes import pair_volumes

# A volume is a stranger if its level departs from its timing's by this share, and by this many differences.
_STRANGE_SHARE = 0.08
_STRANGE_DIFFERENCES = 5.0
# A pattern among the pairs counts if chance gives it this rarely, and its SD is this share of the mean difference.
_PATTERN_CHANCE = 1e-5
_PATTERN_SIZE = 0.15
_LONGEST_PERIOD = 16
_CHECK_LISTS = "check aslcontext.tsv, and give PostLabelingDelay for each volume in the order of the image"


def strange_pairs(levels: Array, acquisition: Acquisition) -> Array:
    """Which pairs hold a volume that is no repeat of its timing, such as an M0 or a dummy that is called a control.

    `levels` is each volume's mean over the brain.
    """
    pairs = pair_volumes(acquisition)
    strange, groups = np.zeros(len(pairs), dtype=bool), acquisition.groups[pairs[:, 0]]
    for group in np.unique(groups) if acquisition.has_pairs else ():
        own = levels[pairs[groups == group]]
        usual, difference = np.median(own), np.abs(own[:, 0] - own[:, 1])
        reach = max(_STRANGE_SHARE * abs(usual), _STRANGE_DIFFERENCES * np.sort(difference)[(len(own) - 1) // 2])
        strange[groups == group] = np.abs(own - usual).max(axis=1) > reach
    return strange


def strangers_doubt(strange: Array, dropped: bool) -> Doubt:
    """What to say of such pairs: a few that were dropped cost nothing."""
    cause = f"{strange.sum()} of {len(strange)} pairs hold a volume far brighter or darker than others of its timing"
    if dropped and strange.mean() <= 0.25:
        return Doubt("timing", f"{cause}, such as an M0 or a dummy", _CHECK_LISTS, 0.0, "they are left out")
    return Doubt("timing", f"{cause}, so they are no repeats of one timing", _CHECK_LISTS)


def pattern_doubts(levels: Array, acquisition: Acquisition, keep: Array) -> Iterator[Doubt]:
    """Patterns in the brain's mean difference that repeats cannot have: a cycle, or a change of sign."""
    pairs = pair_volumes(acquisition)
    groups = acquisition.groups[pairs[:, 0]]
    differences = levels[pairs[:, 0]] - levels[pairs[:, 1]] * acquisition.has_pairs
    for group in np.unique(groups):
        own, kept = differences[groups == group], keep[groups == group]
        places = np.flatnonzero(kept)
        if _changes_sign(own):
            cause = "the difference changes its sign partway, as when a volume is missing and the order slips"
            yield Doubt("timing", cause, _CHECK_LISTS, size="CBF may be far too low")
            return
        periods = range(2, min(len(own) // 2, _LONGEST_PERIOD) + 1)
        if period := next((n for n in periods if _differs_by(own[kept], places % n)), None):
            cause = f"the differences of one timing repeat a pattern every {period} pairs, as several delays would"
            yield Doubt("timing", cause, _CHECK_LISTS)
            return


def _differs_by(values: Array, classes: Array) -> bool:
    """A one-way analysis of variance."""
    classes = np.unique(classes, return_inverse=True)[1]
    fitted = (np.bincount(classes, values) / np.bincount(classes))[classes]
    between, within = classes.max(), len(values) - classes.max() - 1
    if min(between, within) < 1 or fitted.std() <= _PATTERN_SIZE * abs(values.mean()):
        return False
    ratio = fitted.var() / between / max(np.var(values - fitted) / within, 1e-30)
    return bool(special.fdtrc(between, within, ratio) < _PATTERN_CHANCE)


def _changes_sign(values: Array) -> bool:
    turns = np.flatnonzero(np.diff(np.sign(values))) + 1
    return len(turns) == 1 and 2 <= turns[0] <= len(values) - 2 and _differs_by(values, np.sign(values))
