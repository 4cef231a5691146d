"""What changes the look of a series without any motion, and which of its volumes share one position of the head."""

from typing import NamedTuple

import numpy as np

from aslflow.methods.acquisition import Acquisition
from aslflow.methods.grid import Array


class Contrasts(NamedTuple):
    """Each array but `order` has a row for each volume.

    Attributes
    ----------
    groups : volumes of one group share a contrast.
    labels : regressors of the label, which varies within a group: one, or one for each further place of an encoding.
    tasks : regressors of a task; there may be none.
    order : the volumes whose motion is estimated, in the order in which they were acquired.
    leaders : for each volume, the place in `order` of the volume whose motion it takes: itself, the first echo of its
        excitation, or else the nearest.
    across : in a 2D readout, the axis along which the contrast changes from slice to slice.
    """

    groups: Array
    labels: Array
    tasks: Array
    order: Array
    leaders: Array
    across: int | None = None

    @classmethod
    def of(
        cls, acquisition: Acquisition | None, count: int, two_runs: bool = False, task: Array | None = None
    ) -> "Contrasts":
        """Those of an acquisition.

        Parameters
        ----------
        acquisition : Acquisition or None
            Without one, the `count` volumes may alternate between label and control.
        two_runs : bool
            Whether the series is a control run and then a label run.
        task : array, optional
            The response to a task in each volume.
        """
        volumes = np.arange(count)
        tasks = np.column_stack([np.empty((count, 0)), *([] if task is None else [task])])
        if acquisition is None:
            return cls(np.zeros(count, dtype=int), volumes[:, None] % 2.0, tasks, volumes, volumes)
        is_label = acquisition.is_type("label")
        imaged = acquisition.is_type("control", "label")
        groups = np.where(imaged, is_label if two_runs else acquisition.groups, -1)
        labels = is_label[:, None]
        if acquisition.encoding:
            labels = np.equal.outer(acquisition.encoding.positions, np.arange(1, acquisition.encoding.size))
        first_echoes = _first_echoes(acquisition, imaged)
        order = np.flatnonzero(imaged & (first_echoes == volumes))
        nearest = (
            order[np.round(np.interp(volumes, order, np.arange(len(order)))).astype(int)] if len(order) else volumes
        )
        if acquisition.look_locker and len(order) > 1:
            order = _by_train(order, acquisition)
        places = np.zeros(count, dtype=int)
        places[order] = np.arange(len(order))
        leaders = places[nearest[first_echoes]]
        return cls(groups, labels.astype(float), tasks, order, leaders, acquisition.axis_across_slices)


def _first_echoes(acquisition: Acquisition, imaged: Array) -> Array:
    """The first echo of each volume's excitation. The nth volumes of all the echoes are one excitation."""
    firsts = np.arange(len(imaged))
    echo_times = np.array(acquisition.echo_times or [0.0] * len(imaged))
    echoes = [np.flatnonzero(imaged & (echo_times == time)) for time in np.unique(echo_times[imaged])]
    for later in echoes[1:]:
        if len(later) == len(echoes[0]):
            firsts[later] = echoes[0]
    return firsts


def _by_train(volumes: Array, acquisition: Acquisition) -> Array:
    """Look-Locker volumes train by train, as they were acquired: converters may store them phase by phase."""
    is_second = np.array(acquisition.volume_types)[volumes] != acquisition.volume_types[volumes[0]]
    kinds = 2 * acquisition.groups[volumes] + is_second
    repeats = np.zeros(len(volumes), dtype=int)
    for kind in np.unique(kinds):
        repeats[kinds == kind] = np.arange(np.sum(kinds == kind))
    delays = np.array(acquisition.delays)[volumes]
    # Where the phases already vary fastest, the stored order is the true one, whatever that of label and control.
    if np.mean(np.diff(delays) > 0) >= 0.5:
        return volumes
    return volumes[np.lexsort((delays, is_second, repeats))]
