"""Statistics that reward extent: cluster mass, and threshold-free cluster enhancement (TFCE).

Both take z maps of (maps, voxels), and give each voxel a score. Voxels are joined across their faces, and only
to those of the same sign.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from aslflow.methods.grid import Array

# FSL's default: p < 0.001 in each direction.
CLUSTER_FORMING_Z = 3.1
# The powers that Smith and Nichols (2009) chose for volumes, and their step.
TFCE_EXTENT_POWER = 0.5
TFCE_HEIGHT_POWER = 2.0
TFCE_STEP = 0.1


class VoxelGraph:
    """Which of a mask's voxels touch."""

    def __init__(self, mask: Array):
        self._count = int(mask.sum())
        numbers = np.full(mask.shape, -1, dtype=np.int32)
        numbers[mask] = np.arange(self._count)
        pairs = []
        for axis in range(3):
            along = np.moveaxis(numbers, axis, 0)
            touching = (along[:-1] >= 0) & (along[1:] >= 0)
            pairs.append([along[:-1][touching], along[1:][touching]])
        self._ends = np.concatenate(pairs, axis=1)

    def cluster_mass(self, z: Array) -> Array:
        """For each voxel beyond `CLUSTER_FORMING_Z`, its cluster's sum of |z| above that (Bullmore 1999); else 0."""
        excess = np.abs(z).ravel() - CLUSTER_FORMING_Z
        members = np.flatnonzero(excess > 0)
        signs = (z > CLUSTER_FORMING_Z).astype(np.int8) - (z < -CLUSTER_FORMING_Z)
        clusters = _components(np.searchsorted(members, self._edges(signs)[0]), len(members))
        mass = np.zeros(z.size)
        mass[members] = np.bincount(clusters, excess[members])[clusters]
        return mass.reshape(z.shape)

    def tfce(self, z: Array) -> Array:
        """For each voxel, the sum over heights up to its |z| of its cluster's extent and the height, each to a power.

        The threshold is lowered step by step, and only the clusters so far and the new voxels are joined. That
        builds the tree of clusters in one pass over the voxels, where labelling each height anew takes dozens.
        """
        steps = (z / TFCE_STEP).astype(np.int16)
        ends, edge_steps = self._edges(steps)
        top = int(np.abs(steps).max(initial=0))
        voxels = _by_step(np.abs(steps).ravel(), top)
        edges = _by_step(edge_steps, top)
        # Voxels are numbered as they enter, so that those above the threshold are always the first ones.
        entering = np.concatenate([voxels[step] for step in range(top, -1, -1)])
        numbers = np.empty(z.size, dtype=np.int32)
        numbers[entering] = np.arange(z.size)
        cluster_of: Array = np.empty(0, dtype=np.int32)
        extents: Array = np.empty(0)
        tree = []
        for step in range(top, 0, -1):
            new = len(voxels[step])
            node_of = np.concatenate([cluster_of, np.arange(len(extents), len(extents) + new, dtype=np.int32)])
            parents = _components(node_of[numbers[ends[:, edges[step]]]], len(extents) + new)
            extents = np.bincount(parents, np.concatenate([extents, np.ones(new)]))
            cluster_of = parents[node_of]
            tree.append((step, parents, extents**TFCE_EXTENT_POWER * (step * TFCE_STEP) ** TFCE_HEIGHT_POWER))
        # From the roots up: a cluster has its own support, and all that of the wider ones below it.
        scores, below = np.zeros(z.size), np.zeros(len(extents))
        for step, parents, support in reversed(tree):
            totals = (below + support * TFCE_STEP)[parents]
            below, scores[voxels[step]] = np.split(totals, [len(totals) - len(voxels[step])])
        return scores.reshape(z.shape)

    def _edges(self, steps: Array) -> tuple[Array, Array]:
        """Touching voxels of one sign, as places in the flattened maps (2, edges); and the lower of their steps."""
        first, second = np.take(steps, self._ends[0], axis=1), np.take(steps, self._ends[1], axis=1)
        shared = np.maximum(np.minimum(first, second), -np.maximum(first, second)).ravel()
        joined = np.flatnonzero(shared > 0)
        maps, edges = np.divmod(joined, max(self._ends.shape[1], 1))
        return np.take(self._ends, edges, axis=1) + maps * self._count, shared[joined]


def _by_step(steps: Array, top: int) -> list[Array]:
    """The places of each step from 0 to `top`."""
    return np.split(np.argsort(steps, kind="stable"), np.cumsum(np.bincount(steps, minlength=top + 1))[:-1])


def _components(ends: Array, count: int) -> Array:
    """The connected component of each of `count` nodes."""
    graph = sparse.csr_array((np.ones(ends.shape[1]), (ends[0], ends[1])), shape=(count, count))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])
