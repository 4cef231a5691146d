"""A head given by a formula, which can be imaged in any position without interpolation."""

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import expit

SHAPE = (28, 32, 20)
ZOOMS = np.array([6.0, 6.0, 6.0])
AFFINE = np.diag([*ZOOMS, 1.0])
AFFINE[:3, 3] = -ZOOMS * (np.array(SHAPE) - 1) / 2


def positions(shape=SHAPE, affine=AFFINE):
    return np.moveaxis(np.indices(shape), 0, 3) @ affine[:3, :3].T + affine[:3, 3]


def tissue(points):
    """About 1000 within an ellipsoid of 130 by 150 by 90 mm, with folds."""
    x, y, z = np.moveaxis(points, -1, 0)
    folds = np.sin(x / 7 + 1) * np.cos(y / 8 + z / 11) + np.sin(z / 6 - x / 13)
    return 1000 * expit(14 * (1 - np.sqrt((x / 65) ** 2 + (y / 75) ** 2 + (z / 45) ** 2))) * (1 + 0.12 * folds)


def head(shift=(0, 0, 0), degrees=(0, 0, 0), points=None):
    turn = Rotation.from_euler("XYZ", degrees, degrees=True).as_matrix()
    return tissue(((positions() if points is None else points) - shift) @ turn).astype(np.float32)


def series(volumes):
    return np.asfortranarray(np.stack(volumes, axis=3), dtype=np.float32)


MASK = head() > 450
