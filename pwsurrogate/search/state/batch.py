"""Weighted samples, and their grouping by leaf."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pwsurrogate.base.arrays import Floats, Ints
from pwsurrogate.base.jit import fast_kernel, kernel
from pwsurrogate.parallel.job import Job
from pwsurrogate.sampling.oracle import OutOfTime
from pwsurrogate.search.state.moments import height_of
from pwsurrogate.search.state.sketch import Sketch

# Work is counted in points times terms.
SHARE_WORK = 15_000  # worth a thread
LONG_WORK = 2_000_000  # between two looks at the clock


@dataclass(frozen=True)
class Batch:
    u: Floats  # (n, dimension)
    y: Floats  # (n, outputs), divided by their scale
    weights: Floats  # (n,)

    def __len__(self) -> int:
        return len(self.u)

    def take(self, rows: Ints) -> "Batch":
        return Batch(self.u.take(rows, 0), self.y.take(rows, 0), self.weights.take(rows))

    @classmethod
    def of(cls, u: Floats, y: Floats) -> "Batch":
        """Equal weights."""
        return cls(u, y, np.ones(len(u)))

    @classmethod
    def join(cls, parts: "list[Batch]") -> "Batch":
        columns = zip(*((part.u, part.y, part.weights) for part in parts), strict=True)
        return cls(*(np.concatenate(column) for column in columns))


@dataclass(frozen=True)
class Groups:
    """Leaf k holds the rows `order[starts[k] : starts[k + 1]]`, in their original order."""

    leaf: Ints  # of each row
    order: Ints
    starts: Ints

    @classmethod
    def of(cls, leaf: Ints, n_leaves: int) -> "Groups":
        order, starts = np.empty(len(leaf), np.int64), np.zeros(n_leaves + 1, np.int64)
        _sort_by_leaf(leaf, order, starts)
        return cls(leaf, order, starts)

    @property
    def counts(self) -> Ints:
        return self.starts[1:] - self.starts[:-1]

    def means(self, u: Floats) -> Floats:
        """(leaves, dimension) the mean of each leaf's points, which lies in its cell."""
        sums = [np.bincount(self.leaf, column, len(self.counts)) for column in u.T]
        return np.column_stack(sums) / np.maximum(self.counts, 1)[:, None]

    def rows(self, leaves: slice) -> Ints:
        return self.order[self.starts[leaves.start] : self.starts[leaves.stop]]


def share_out(task: Callable[[int, int], None], items: int, work: float, job: Job) -> None:
    """Call `task(begin, end)` on ranges that cover the items. No result may depend on the ranges.

    Long work is cut finely and watches the clock, so it may raise OutOfTime.
    """
    pieces = int(work // LONG_WORK)
    shares = min(max(min(int(work // SHARE_WORK), job.threads), pieces), items)

    def run(k: int) -> None:
        if pieces and job.expired:
            raise OutOfTime
        task(items * k // shares, items * (k + 1) // shares)

    if shares < 2:
        task(0, items)
    else:
        job.map(run, range(shares))


def route(sketch: Sketch, u: Floats, job: Job) -> Ints:
    """Each point's leaf."""
    leaf = np.empty(len(u), np.int64)
    cuts = sketch.normals, sketch.offsets, sketch.children
    share_out(lambda a, b: _route(u[a:b], *cuts, leaf[a:b]), len(u), len(u), job)
    return leaf


def group(sketch: Sketch, u: Floats, job: Job) -> Groups:
    return Groups.of(route(sketch, u, job), sketch.n_leaves)


@kernel
def _route(u: Floats, normals: Floats, offsets: Floats, children: Ints, leaf: Ints) -> None:
    """Walk eight points at a time, so that their chains of loads overlap."""
    for begin in range(0, len(u), 8):
        end = min(begin + 8, len(u))
        for i in range(begin, end):
            leaf[i] = 0 if len(offsets) else -1
        walking = len(offsets) > 0
        while walking:
            walking = False
            for i in range(begin, end):
                node = leaf[i]
                if node >= 0:
                    height = height_of(u, i, normals, node)
                    leaf[i] = children[node, np.int64(height > offsets[node])]
                    walking = True
        for i in range(begin, end):
            leaf[i] = ~leaf[i]


@fast_kernel
def _sort_by_leaf(leaf: Ints, order: Ints, starts: Ints) -> None:
    for k in leaf:
        starts[k + 1] += 1
    total = 0
    for k in range(1, len(starts)):
        total, starts[k] = total + starts[k], total
    for i in range(len(leaf)):
        order[starts[leaf[i] + 1]] = i
        starts[leaf[i] + 1] += 1
