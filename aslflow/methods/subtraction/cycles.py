"""Motion regression in a time-encoded series, whose label is whatever repeats from cycle to cycle."""

import numpy as np

from aslflow.methods.grid import Array
from aslflow.methods.subtraction.denoising import harmless_nuisance, motion_components, shrunken_fit


def regress_cycle_motion(
    rows: Array, echoes: Array, places: Array, used: Array, motion: Array, voxel_size: float
) -> tuple[Array, int]:
    """Take out of (voxels, volumes) what follows the motion, fitted together with each place in the cycle.

    Parameters
    ----------
    echoes, places : each volume's echo, and its place in its cycle, both from 0.
    used : the volumes that are fitted and changed.
    motion : (volumes, 6), in mm.
    voxel_size : in mm.

    Returns
    -------
    The cleaned rows, and the number of motion components.
    """
    cleaned, count = rows.copy(), 0
    for echo in np.unique(echoes[used]):
        volumes = used & (echoes == echo)
        components, size = motion_components(motion[volumes], voxel_size), places.max() + 1
        # An orthogonal basis of the cycle: its mean, and then the patterns that decoding turns into blocks.
        basis = np.linalg.qr(np.column_stack([np.ones(size), np.eye(size)[:, 1:]]))[0]
        design = basis[places[volumes]]
        nuisance = harmless_nuisance(design, np.arange(size) > 0, components) if components.size else components
        if nuisance.size:
            cleaned[:, volumes] -= shrunken_fit(rows[:, volumes], design, nuisance) @ nuisance.T
        count = max(count, nuisance.shape[1])
    return cleaned, count
