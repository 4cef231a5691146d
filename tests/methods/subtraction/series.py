"""One voxel with a static signal of 100 and a difference of 1."""

from aslflow.methods.acquisition import Acquisition


def series(types, delays=None):
    count = len(types)
    acquisition = Acquisition(
        labeling="PCASL", volume_types=tuple(types), delays=delays or (1.0,) * count, durations=(1.0,) * count
    )
    return 100 - 1.0 * acquisition.is_type("label")[None], acquisition
