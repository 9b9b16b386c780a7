"""A forest numbered depth first, where sums over subtrees and along paths are prefix sums."""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from voltloop.grid.network import Indices, Matrix, Vector

Phasors = NDArray[np.complex128]
_Number = TypeVar("_Number", np.float64, np.complex128)


class Tree:
    """Node i's subtree is the range i to end[i]. A branch has the number of the node it feeds."""

    def __init__(self, parent: Sequence[int]) -> None:
        size = len(parent)
        end = list(range(1, size + 1))
        for node in reversed(range(size)):
            if parent[node] >= 0 and end[node] > end[parent[node]]:
                end[parent[node]] = end[node]
        self.size = size
        self.parent: Indices = np.array(parent, dtype=np.intp)
        self.end: Indices = np.array(end, dtype=np.intp)
        self.roots: Indices = np.flatnonzero(self.parent < 0)
        # A walk round the forest goes down each branch once and later back up it.
        nodes = np.arange(size)
        depth = self.path_sums(np.ones(size)).astype(np.intp) - 1
        self.down_at: Indices = 2 * nodes - depth
        self.walk: Indices = np.empty(2 * size, dtype=np.intp)
        self.walk[self.down_at] = nodes
        self.walk[self.down_at + 2 * (self.end - nodes) - 1] = size + nodes

    def subtree_sums(self, values: NDArray[_Number]) -> NDArray[_Number]:
        """Return for each node the sum of `values` over it and all that it feeds."""
        prefix: NDArray[_Number] = np.concatenate(([0], np.cumsum(values)))
        return prefix[self.end] - prefix[:-1]

    def path_sums(self, values: Vector) -> Vector:
        """Return for each node the sum of `values` from its root down to it."""
        sums = values.tolist()
        for node, parent in enumerate(self.parent.tolist()):
            if parent >= 0:
                sums[node] += sums[parent]
        return np.array(sums)

    def at_common_ancestors(self, values: Vector, nodes: Indices) -> Matrix:
        """Return `values` where each pair's paths part, and 0 for a pair under different roots."""
        result = np.zeros((len(nodes), len(nodes)))
        for row, node in enumerate(nodes):
            ancestors = np.flatnonzero(self.end[: node + 1] > node)
            others = np.flatnonzero((nodes <= node) & (nodes >= ancestors[0]))
            shared = ancestors[np.searchsorted(ancestors, nodes[others], side="right") - 1]
            result[row, others] = result[others, row] = values[shared]
        return result


class Sweep(Generic[_Number]):
    """Applies a tree's impedance matrix in linear time, without forming it or allocating."""

    def __init__(self, tree: Tree, impedance: NDArray[_Number]) -> None:
        size: int = tree.size
        dtype: np.dtype[_Number] = impedance.dtype
        self._tree: Tree = tree
        self._impedance: NDArray[_Number] = impedance
        self._walk: Indices = tree.walk[: tree.down_at[-1] + 1]  # the last climb finds no new node
        prefix: NDArray[_Number] = np.zeros(size + 1, dtype)
        steps: NDArray[_Number] = np.zeros(2 * size, dtype)
        self._buffers: tuple[NDArray[Any], ...] = (
            *(prefix, prefix[:-1], prefix[1:]),
            *(steps, steps[:size], steps[size:]),
            np.zeros(len(self._walk), dtype),
        )

    def rise(self, injected: NDArray[_Number], out: NDArray[_Number]) -> None:
        """Write to `out` each node's rise above its root under these injections."""
        prefix, before, through, steps, down, up, walked = self._buffers
        # `take` copies its output unless told to clip; every index is in range.
        np.add.accumulate(injected, 0, None, through)
        prefix.take(self._tree.end, 0, down, "clip")
        np.subtract(down, before, down)
        np.multiply(down, self._impedance, down)
        np.negative(down, up)
        steps.take(self._walk, 0, walked, "clip")
        np.add.accumulate(walked, 0, None, walked)
        walked.take(self._tree.down_at, 0, out, "clip")
