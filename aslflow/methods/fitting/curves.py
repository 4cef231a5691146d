"""What goes into a fit, and what comes out."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from aslflow.methods.grid import Array
from aslflow.methods.models.kinetics import Signal, Tissue, Value

# Whatever is learnt of the whole brain comes from about this many voxels: more change no map noticeably.
SAMPLE_SIZE = 2000


@runtime_checkable
class Exchanging(Protocol):
    """A `Signal` that also depends on the exchange time, which is then fitted too."""

    def with_exchange(self, tex: Value, t2: Value | None = None) -> Signal:
        """The model at this exchange time and T2 of tissue (s): numbers, or columns of a row a voxel."""


@dataclass(frozen=True)
class Curves:
    """Each voxel's measurements, and the model that should explain them.

    Attributes
    ----------
    ratio : mean ΔM / M0, (voxels, timings).
    precision : 1 / variance of each of those means.
    model, tissue : the signal of unit flow, and what it needs to know of each voxel.
    correlation : the mean correlation of the noise between two voxels of a neighbourhood.
    dispersion : the standard deviation of the arrival time within a voxel (s).
    transit_time : in s, where it is known, so that only the exchange time is searched.
    """

    ratio: Array
    precision: Array
    model: Signal
    tissue: Tissue
    correlation: float = 0.0
    dispersion: float = 0.0
    transit_time: float | None = None

    def __len__(self) -> int:
        return len(self.ratio)

    def __getitem__(self, voxels: Array | slice) -> "Curves":
        return replace(self, ratio=self.ratio[voxels], precision=self.precision[voxels], tissue=self.tissue[voxels])

    @property
    def power(self) -> Array:
        """Each voxel's squared signal-to-noise ratio, summed over the timings."""
        return row_sums(self.ratio, self.ratio, self.precision)

    @property
    def distinct_times(self) -> int:
        """How many points of the kinetic curve were sampled; the echoes of one image count once."""
        return len(set(zip(self.model.times.tolist(), self.model.durations.tolist())))

    def unit_signal(self, tissue: Tissue, att: Value, tex: Array | None = None, cbf: Array | None = None) -> Array:
        """The signal of unit flow, (voxels, timings), at transit and exchange times (s) and an estimate of flow."""
        model = self.model
        if tex is not None and isinstance(model, Exchanging):
            model = model.with_exchange(tex[:, None], None if tissue.t2 is None else tissue.t2[:, None])
        return tissue.signal(model, att, cbf, self.dispersion)


class TransitFit(NamedTuple):
    """The result of a fit, with one value a voxel.

    Attributes
    ----------
    cbf, cbf_sd : flow and its standard deviation (mL/100g/min).
    att, att_sd : the transit time and its standard deviation (s).
    abv : arterial blood volume (%); None where it was not fitted.
    unit : the fitted signal of unit flow, (voxels, timings).
    """

    cbf: Array
    att: Array
    cbf_sd: Array
    att_sd: Array
    abv: Array | None
    unit: Array


class WholeFit(NamedTuple):
    """A `TransitFit`, and what else was found in each voxel.

    Attributes
    ----------
    maps : flow, transit time and arterial blood volume.
    arterial : the fitted ΔM / M0 of the label in arteries, (voxels, timings).
    tex, tex_sd : the exchange time and its standard deviation (s); None where the model has none.
    """

    maps: TransitFit
    arterial: Array
    tex: Array | None = None
    tex_sd: Array | None = None


def sample_of(values: Array, size: int = SAMPLE_SIZE, among: Array | None = None) -> Array:
    """The indices of at most `size` rows, of all or of those that `among` marks, evenly spaced by their sums.

    Going by the values, and not by the place, gives the same voxels in whatever order an image's axes are stored.
    """
    rows = np.arange(len(values)) if among is None else np.flatnonzero(among)
    if len(rows) <= size:
        return rows
    ranked = rows[np.argsort(values.reshape(len(values), -1).sum(axis=1, dtype=float)[rows])]
    return np.sort(ranked[((np.arange(size) + 0.5) * len(rows) / size).astype(int)])


def row_sums(*factors: Array) -> Array:
    """The sum over timings of a product of arrays of (voxels, timings)."""
    return np.einsum(",".join(["vt"] * len(factors)) + "->v", *factors)
