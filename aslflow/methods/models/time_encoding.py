"""Time-encoded (Hadamard) labelling: decoding it, and telling from the data which matrix a name stands for."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from aslflow.methods.acquisition import Encoding
from aslflow.methods.constants import Constants
from aslflow.methods.grid import Array
from aslflow.methods.models.kinetics import KineticModel

# A brain's mean curve is the kinetic one, averaged over transit times (s) with some mean and spread.
_TRANSIT_MEANS = np.arange(0.1, 2.45, 0.05)
_TRANSIT_SPREADS = (0.01, 0.15, 0.3)
_TRANSIT_GRID = np.arange(0, 3.3, 0.025)
# A matrix is taken if its residual, as a share of the curve, is below the first; and if each rival's is this many
# times larger, and larger by the last. Without noise, wrong matrices of size 8 leave 50% or more.
_LARGEST_RESIDUAL = 0.25
_LEAST_RATIO = 2.0
_LEAST_LEAD = 0.12
# A volume is the others' sum if it departs from that by less than this share.
_SUM_TOLERANCE = 0.1


class Candidate(NamedTuple):
    """A matrix that a sidecar may mean, its description, and the names that it goes by."""

    matrix: Array
    description: str
    names: tuple[str, ...]


def decode(cycles: Array, matrix: Array) -> Array:
    """The difference of each block, (..., N − 1), from the volumes of a cycle, (..., N).

    >>> decode(np.array([10.0, 7, 8, 9]), np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]))
    array([1., 0., 2.])
    """
    return cycles @ (2 / len(matrix) * matrix[1:].T).astype(cycles.dtype)


def candidates(size: int) -> list[Candidate]:
    """Every construction of that size that scanners are known to use, in either order and polarity."""
    found: dict[bytes, Candidate] = {}
    for matrix, description, names in _constructions(size):
        for blocks, order in ((matrix[1:], ""), (matrix[:0:-1], ", blocks reversed")):
            for volumes, turned in ((blocks, ""), (blocks[:, ::-1], ", volumes reversed")):
                for sign, polarity in ((1, ""), (-1, ", negated")):
                    whole = np.vstack([np.ones(size, dtype=int), sign * volumes])
                    known = found.get(whole.tobytes(), Candidate(whole, description + order + turned + polarity, ()))
                    found[whole.tobytes()] = known._replace(names=known.names + names)
    return list(found.values())


def _constructions(size: int) -> list[Candidate]:
    natural_names = ("Hadamard", "Natural", "Sylvester")
    if size & (size - 1) == 0:
        natural = linalg.hadamard(size)
        bits = size.bit_length() - 1
        dyadic = natural[[int(f"{row:0{bits}b}"[::-1], 2) for row in range(size)]]
        found = [Candidate(natural, "Sylvester", natural_names), Candidate(dyadic, "dyadic", natural_names[:1])]
    else:
        found = [Candidate(matrix, description, natural_names) for matrix, description in _paley(size)]
    by_sequency = [
        Candidate(
            matrix[np.argsort(np.sum(np.diff(matrix) != 0, axis=1), kind="stable")],
            "Walsh" if size & (size - 1) == 0 else f"Walsh from {description}",
            ("Walsh",),
        )
        for matrix, description, _ in found
    ]
    return found + by_sequency


def _paley(size: int) -> list[tuple[Array, str]]:
    """Paley's circulant matrices, which exist where size − 1 is prime. Books start them at different rows."""
    prime = size - 1
    if any(prime % divisor == 0 for divisor in range(2, prime)):
        return []
    first_row = np.where(np.isin(np.arange(prime), np.arange(1, prime) ** 2 % prime), 1, -1)
    cores = {"Paley": linalg.circulant(first_row).T, "transposed Paley": linalg.circulant(first_row)}
    return [
        (np.pad(np.roll(core, shift, axis=0), (1, 0), constant_values=1), name + f" shifted by {shift}" * (shift > 0))
        for name, core in cores.items()
        for shift in range(prime)
    ]


def residuals(cycle: Array, matrices: Array, encoding: Encoding, constants: Constants, slice_delays: Array) -> Array:
    """For each matrix, the share of the decoded curve that no kinetic curve explains.

    Parameters
    ----------
    cycle : the brain's mean at each place in the cycle.
    matrices : (candidates, N, N).
    slice_delays : how much later than the first slice some of the brain's voxels are read (s).
    """
    model = KineticModel(False, np.array(encoding.delays), np.array(encoding.durations), constants)
    rates = (1 / constants.t1_blood, 1 / constants.t1_tissue, 1.4 / constants.t1_tissue)
    pure = np.array(
        [model.in_tissue(_TRANSIT_GRID[:, None, None], rate, slice_delays[:, None]).mean(axis=1) for rate in rates]
    )
    offsets = _TRANSIT_GRID - _TRANSIT_MEANS[:, None]
    weights = np.vstack([np.exp(-0.5 * (offsets / spread) ** 2) for spread in _TRANSIT_SPREADS])
    curves = (weights @ pure).reshape(-1, encoding.size - 1)
    curves = curves[np.linalg.norm(curves, axis=1) > 1e-3 * np.abs(curves).max()]
    decoded = matrices[:, 1:] @ cycle
    cosines = _directions(decoded) @ _directions(curves).T
    return np.sqrt(1 - np.clip(cosines.max(axis=1), 0, 1) ** 2)


def _directions(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)


def identify(
    cycles: Array, encoding: Encoding, constants: Constants, slice_delays: Array
) -> tuple[Candidate | None, float]:
    """The candidate that a kinetic curve fits clearly best, or None; and the best residual.

    `cycles` is the brain's mean in each volume, (cycles, N). Matrices that go by another name than the sidecar's
    are rivals only if one of them fits best.
    """
    options = candidates(encoding.size)
    if not options:
        return None, np.nan
    mean = np.median(cycles - cycles.mean(axis=1, keepdims=True), axis=0)
    found = residuals(mean, np.array([option.matrix for option in options]), encoding, constants, slice_delays)
    named = np.array([encoding.name in option.names for option in options])
    # Noise and motion move every residual by about the curve's own relative error.
    error = np.linalg.norm((cycles - cycles.mean(axis=1, keepdims=True)).std(axis=0)) / np.sqrt(max(len(cycles) - 1, 1))
    noise = float(error / max(np.linalg.norm(mean), 1e-30))
    if named.any() and not clearly_beats(found.min(), found[named].min(), noise):
        options, found = [option for option, is_named in zip(options, named) if is_named], found[named]
    best, second = np.argsort(found)[:2]
    is_clear = found[best] < _LARGEST_RESIDUAL and clearly_beats(found[best], found[second], noise)
    return options[best] if is_clear else None, float(found[best])


def clearly_beats(winner: float, loser: float, noise: float = 0.0) -> bool:
    """Whether one residual is clearly below another, given the curve's relative error."""
    return loser > max(_LEAST_RATIO * winner, winner + _LEAST_LEAD + 2 * noise)


def equal_signal_blocks(shortest_delay: float, total: float, count: int, t1_blood: float) -> tuple[Array, Array]:
    """The delays and durations (s) of blocks that are the longer the older they are, so that each gives one signal.

    >>> equal_signal_blocks(1.0, 3.5, 7, 1.65)[0].round(3).tolist()
    [1.0, 1.222, 1.478, 1.781, 2.153, 2.635, 3.317]
    """
    edges = shortest_delay - t1_blood * np.log1p(np.arange(count + 1) / count * np.expm1(-total / t1_blood))
    return edges[:-1], np.diff(edges)


def summed_volume(differences: Array) -> int | None:
    """The column of (voxels, volumes) that is the sum of the others, if one is."""
    gram = differences.T.astype(float) @ differences
    # A volume that is the others' sum is half of the sum of all.
    weights = 1 - 2 * np.eye(len(gram))
    departures = np.einsum("ij,jk,ik->i", weights, gram, weights) / np.maximum(np.diag(gram), 1e-30)
    best = int(departures.argmin())
    return best if departures[best] < _SUM_TOLERANCE**2 else None
