"""Finds a pruned weight's groups of rows from its zeros, whichever tool saved it."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Indices: TypeAlias = NDArray[np.int32]
_Bits: TypeAlias = NDArray[np.uint8]

_VECTORS = (128, 64, 32, 16, 8, 4)
# Groups that keep more of the entries are no faster than one dense group.
_MOST_DENSITY = 0.95
# So many rows with the very same zeros are a group.
_FEWEST_ALIKE = 4
# The share of its group's columns in which a row may hold zeros by chance, as after rounding.
_CHANCE_ZEROS = 0.15
# After so many rows in a row that are like no other, the zeros are taken to have no groups.
_MOST_LONERS = 16
_BIT_COUNTS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).sum(1, dtype=np.uint8)


@dataclass(frozen=True)
class Groups:
    row_order: Indices
    """[G, V]: the rows of each group. -1 pads the end of a short one."""
    keep: NDArray[np.bool_]
    """[G, K]"""

    @property
    def sparsity(self) -> float:
        rows = (self.row_order >= 0).sum(1)
        return 1 - float(rows @ self.keep.sum(1) / (rows.sum() * self.keep.shape[1]))

    def with_one_short(self) -> "Groups":
        """The rows of short groups are grouped anew at the end, where a mask needs its padding."""
        vector = self.row_order.shape[1]
        is_short = self.row_order[:, -1] < 0
        group, place = np.nonzero(self.row_order[is_short] >= 0)
        starts = np.arange(0, len(group), vector)
        if not len(starts):
            return self
        rows = np.pad(
            self.row_order[is_short][group, place], (0, -len(group) % vector), constant_values=-1
        )
        keep = np.logical_or.reduceat(self.keep[is_short][group], starts)
        return Groups(
            np.concatenate([self.row_order[~is_short], rows.reshape(-1, vector)]),
            np.concatenate([self.keep[~is_short], keep]),
        )

    def gather(self, matrix: NDArray[Any]) -> NDArray[Any]:
        """What they keep of [M, K], as [vectors, V]."""
        padded = np.concatenate([matrix, np.zeros_like(matrix[:1])])
        parts = (
            padded[rows][:, keep].T for rows, keep in zip(self.row_order, self.keep, strict=True)
        )
        return np.ascontiguousarray(np.concatenate(list(parts)))


@dataclass
class _Cluster:
    rows: list[int]
    bits: _Bits


def find_groups(matrix: NDArray[Any]) -> Groups:
    """They cover all of [M, K] that is not zero. Without the pattern, that is one dense group."""
    rows, columns = matrix.shape
    dense = Groups(np.arange(rows, dtype=np.int32)[None], np.ones((1, columns), bool))
    if np.count_nonzero(matrix) > _MOST_DENSITY * matrix.size:
        return dense
    clusters = _clusters(np.packbits(matrix != 0, axis=1))
    sizes = np.array([len(cluster.rows) for cluster in clusters])
    kept = np.array([_count(cluster.bits) for cluster in clusters])

    def work(vector: int) -> tuple[int, int]:
        """A kernel's tile has eight rows at least, and gathering an input costs about four."""
        return int(-(-sizes // vector) @ kept) * (max(vector, 8) + 4), vector

    usual = int(np.bincount(sizes, weights=sizes).argmax())
    vector = min((min(vector, rows) for vector in (*_VECTORS, usual)), key=work)
    if -(-sizes // vector) @ kept * vector > _MOST_DENSITY * matrix.size:
        return dense
    order = [row for c in clusters for row in sorted(c.rows) + [-1] * (-len(c.rows) % vector)]
    bits = np.repeat([cluster.bits for cluster in clusters], -(-sizes // vector), axis=0)
    keep = np.unpackbits(bits, axis=1, count=columns).astype(bool)
    return Groups(np.array(order, np.int32).reshape(-1, vector), keep)


def _count(bits: _Bits) -> NDArray[np.int64]:
    return _BIT_COUNTS[bits].sum(-1, dtype=np.int64)


def _clusters(bits: _Bits) -> list[_Cluster]:
    """`bits` has a row of flags for each row of the weight."""
    alike: dict[bytes, list[int]] = {}
    for row, flags in enumerate(bits):
        alike.setdefault(flags.tobytes(), []).append(row)
    clusters = [
        _Cluster(rows, bits[rows[0]]) for rows in alike.values() if len(rows) >= _FEWEST_ALIKE
    ]
    loose = [row for rows in alike.values() if len(rows) < _FEWEST_ALIKE for row in rows]
    if clusters:
        patterns = np.array([cluster.bits for cluster in clusters])
        loose = [row for row in loose if not _join(row, bits[row], clusters, patterns)]
    return clusters + _gather_loose(np.array(loose, int), bits)


def _join(row: int, flags: _Bits, clusters: list[_Cluster], patterns: _Bits) -> bool:
    """Adds a row to the tightest cluster that covers it, if that is tight enough."""
    covering = np.flatnonzero(~(flags & ~patterns).any(1))
    if not len(covering):
        return False
    counts = _count(patterns[covering])
    if counts.min() - _count(flags) > 1 + _CHANCE_ZEROS * counts.min():
        return False
    clusters[covering[counts.argmin()]].rows.append(row)
    return True


def _gather_loose(rows: NDArray[np.int64], bits: _Bits) -> list[_Cluster]:
    """The fullest row that is left takes those that add few columns to its own, and lack few."""
    rows = rows[np.argsort(-_count(bits[rows]), kind="stable")]
    clusters = []
    loners = 0
    while len(rows):
        leader, others = bits[rows[0]], bits[rows]
        slack = 1 + _CHANCE_ZEROS * _count(leader)
        is_near = (_count(others & ~leader) <= slack / 3) & (_count(leader & ~others) <= slack)
        loners = loners + 1 if is_near.sum() == 1 else 0
        if loners > _MOST_LONERS:
            is_near[:] = True
        clusters.append(_Cluster(rows[is_near].tolist(), np.bitwise_or.reduce(others[is_near])))
        rows = rows[~is_near]
    return clusters
