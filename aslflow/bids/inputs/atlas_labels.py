"""An atlas as a run uses it, at either level: which of its images serves, in what space, and the table of means."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aslflow.bids.images import load_volume, read_header
from aslflow.bids.inputs.atlas import Atlas
from aslflow.errors import InputError
from aslflow.methods.grid import Array, transform_points
from aslflow.methods.tissue.regions import regional_means
from aslflow.settings import TEMPLATE

# A run's own spaces, in the order in which an image's grid is looked for among them.
_OWN_SPACES = ("T1w", "asl")
# How well an image's session suits a run: another one, none, that of the run's T1w, or the run's own.
_BORROWED, _ANY_SESSION, _SAME_T1W, _SAME_SESSION = range(4)


class RunPlace(NamedTuple):
    """What decides whether a label image suits a run.

    Attributes
    ----------
    subject, session : the run's labels, where it has them.
    t1w_session : that of its T1w, which may be another session's.
    images : for "asl" and "T1w", any images on the run's grid of that space.
    """

    subject: str | None
    session: str | None
    t1w_session: str | None
    images: Mapping[str, Sequence[Path]]


class Labels:
    """One label image. What has to be assumed about it is added to `notes`."""

    def __init__(self, atlas: Atlas, notes: list[str]):
        self.atlas = atlas
        self._notes = notes

    @cached_property
    def _voxels(self) -> tuple[Array, Array]:
        image, affine = load_volume(self.atlas.image)
        if np.abs(image - image.round()).max() > 0.01:
            remedy = "give a label image, resampled by nearest neighbour"
            raise InputError("its values are not whole numbers", remedy, self.atlas.image)
        voxels = np.nonzero(image.round() > 0)
        return image.round()[voxels].astype(int), transform_points(affine, np.array(voxels))

    @cached_property
    def _names(self) -> dict[int, str]:
        return self.atlas.names(self._notes)

    @property
    def positions(self) -> Array:
        """Where the voxels that have a label lie in the image's space: (3, n) in mm."""
        return self._voxels[1]

    def space(self, run: RunPlace) -> str:
        """The one that its name states; else the run's own space whose grid it has; else the default template."""
        space, entities = self._known_space(run), self.atlas.entities
        if not self.atlas.space and (not space or "space" in entities):
            self._note(f"is assumed to be in {space or TEMPLATE} space")
        elif space and run.images.get(space) and not self._has_grid(run, space):
            self._note(f"is not on the run's {space} grid: their headers are assumed to agree")
        if self._session_rank(run) == _BORROWED:
            self._note("is assumed to hold for other sessions than its own")
        return space or TEMPLATE

    def columns(self, maps: Mapping[str, tuple[Array, Array]], covered: Array) -> dict[str, Any]:
        """The table of regional means, by column.

        Parameters
        ----------
        maps : for each column of means, a map's values at `positions`, and which of those have data.
        covered : the positions that count in `n_voxels` and `coverage`.
        """
        labels = self._voxels[0]
        indices = np.union1d(labels, list(self._names)).astype(int)
        return {
            "index": indices.tolist(),
            "name": [self._names.get(index, f"region {index}") for index in indices],
            **{name: regional_means(values[has], labels[has], indices)[0] for name, (values, has) in maps.items()},
            "n_voxels": regional_means(labels[covered], labels[covered], indices)[1],
            "coverage": regional_means(covered, labels, indices)[0],
        }

    def is_for(self, subject: str | None) -> bool:
        """Whether it is named for no other subject."""
        return subject is None or self.atlas.entities.get("sub", subject) == subject

    def rank(self, run: RunPlace) -> tuple[bool, bool, int] | None:
        """How specific it is to a run, the higher the more; None if it does not fit."""
        session = self._session_rank(run) if self.is_for(run.subject) else None
        return None if session is None else (session != _BORROWED, "sub" in self.atlas.entities, session)

    def _session_rank(self, run: RunPlace) -> int | None:
        """The head lies elsewhere in each session, so another's image fits only through a shared T1w or a template."""
        session = self.atlas.entities.get("ses")
        if session is None:
            return _ANY_SESSION
        if session == run.session:
            return _SAME_SESSION
        space = self._known_space(run)
        # A T1w outside the sessions has no label to compare, so its grid has to tell.
        if space == "T1w" and (session == run.t1w_session or not run.t1w_session and self._has_grid(run, space)):
            return _SAME_T1W
        # An image whose space is not known may well be on the grid of its own session.
        return _BORROWED if run.session is None or space not in (None, *_OWN_SPACES) else None

    def _known_space(self, run: RunPlace) -> str | None:
        return self.atlas.space or next((space for space in _OWN_SPACES if self._has_grid(run, space)), None)

    def _has_grid(self, run: RunPlace, space: str) -> bool:
        header = read_header(self.atlas.image)
        return any(header.shares_grid(read_header(file)) for file in run.images[space])

    def _note(self, words: str) -> None:
        if (note := f"the atlas {self.atlas.image.name} {words}") not in self._notes:
            self._notes.append(note)


def serving(images: Sequence[Labels], run: RunPlace) -> Labels | None:
    """Of one atlas's images, the most specific that fits a run. None if none fits, or if several fit equally."""
    ranks = {labels: rank for labels in images if (rank := labels.rank(run))}
    best = [labels for labels, rank in ranks.items() if rank == max(ranks.values())]
    return best[0] if len(best) == 1 else None
