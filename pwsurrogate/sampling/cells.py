"""Random points inside cells and on their faces, edges and vertices."""

from dataclasses import dataclass

import numpy as np

from pwsurrogate.base.arrays import Floats, Ints
from pwsurrogate.base.jit import fast_kernel
from pwsurrogate.core.chart import Chart
from pwsurrogate.core.tree import Tree
from pwsurrogate.parallel.job import Job

INSET = 2e-14  # a point "on" a cut stays this far inside, so that rounding keeps it in its leaf
TASK_POINTS = 2000


@dataclass(frozen=True)
class CellSampler:
    """Leaf k's cell is the unit box with rows `starts[k] : starts[k + 1]` of A u <= b."""

    rows: Floats
    limits: Floats
    starts: Ints
    seeds: Floats  # (leaves, dimension) a point of each cell
    radii: Floats  # (leaves, dimension) its rough extent

    @classmethod
    def of(
        cls, tree: Tree, seeds: Floats | None = None, chart: Chart | None = None
    ) -> "CellSampler":
        """The seeds default to the leaves' centres. A chart's walls bound every cell."""
        parent = np.full(2 * tree.n_cuts + 1, -1)  # leaves count from the end
        sign = np.zeros(len(parent))
        parent[tree.children] = np.arange(tree.n_cuts)[:, None]
        sign[tree.children] = 1, -1
        owners, nodes = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        leaf = np.arange(tree.n_leaves)
        node = ~leaf
        while (below_root := parent[node] >= 0).any():
            owners.append(leaf := leaf[below_root])
            nodes.append(node[below_root])
            node = parent[nodes[-1]]
        owner = np.concatenate(owners)
        node = np.concatenate(nodes)[np.argsort(owner, kind="stable")]
        factor = sign[node] / np.maximum(np.linalg.norm(tree.normals, axis=1), 1e-300)[parent[node]]
        cells = cls(
            tree.normals[parent[node]] * factor[:, None],
            tree.offsets[parent[node]] * factor - INSET,
            np.r_[0, np.cumsum(np.bincount(owner, minlength=tree.n_leaves))],
            np.array(tree.centres if seeds is None else seeds),
            np.array(tree.radii),
        )
        return cells if chart is None or not len(chart.walls) else cells._within(chart)

    @classmethod
    def whole(cls, chart: Chart) -> "CellSampler":
        """The domain as one cell."""
        rows, frame = np.empty((0, chart.dimension)), (chart.inner[None], chart.inner[None] * 0 + 1)
        return cls(rows, np.empty(0), np.zeros(2, np.int64), *frame)._within(chart)

    def _within(self, chart: Chart) -> "CellSampler":
        leaves, walls = len(self.seeds), len(chart.walls)
        places = np.repeat(self.starts[1:], walls)
        return CellSampler(
            np.insert(self.rows, places, np.tile(chart.walls, (leaves, 1)), axis=0),
            np.insert(self.limits, places, np.tile(chart.limits - INSET, leaves)),
            self.starts + walls * np.arange(leaves + 1),
            chart.confine(self.seeds),
            self.radii,
        )

    def scatter(
        self, leaves: Ints, counts: Ints, on_boundary: float, rng: np.random.Generator, job: Job
    ) -> tuple[Floats, Ints]:
        """`counts[i]` points of cell `leaves[i]`, cell after cell, and each point's leaf.

        About the share `on_boundary` lies on faces of every dimension. The rest is near uniform.
        """
        starts = np.r_[0, np.cumsum(counts)].astype(np.int64)
        u = np.empty((starts[-1], self.seeds.shape[1]))
        streams = rng.integers(2**62, size=len(leaves))
        faces = self.rows, self.limits, self.starts

        def task(part: slice) -> None:
            ends = starts[part.start : part.stop + 1]
            frames = self.seeds, self.radii
            _scatter(leaves[part], ends, streams[part], *faces, *frames, on_boundary, u)

        job.map(task, _parts(len(leaves), len(u)))
        return u, np.repeat(leaves, counts)

    def move(self, u: Floats, leaf: Ints, steps: Floats, job: Job) -> Floats:
        """Each point after its step, which slides along whatever faces it meets."""
        moved, faces = u.copy(), (self.rows, self.limits, self.starts)
        job.map(lambda p: _move(moved[p], leaf[p], steps[p], *faces), _parts(len(u), len(u)))
        return moved


def _parts(items: int, points: int) -> list[slice]:
    count = max(min(points // TASK_POINTS, items, 16), 1)
    return [slice(items * k // count, items * (k + 1) // count) for k in range(count)]


@fast_kernel
def _slide(
    point: Floats, step: Floats, most: int, reach: float, rows: Floats, limits: Floats, met: Floats
) -> None:
    """Move `point` by `reach` times `step`, turning along faces, until it has met `most` of them.

    `met` is scratch for an orthonormal basis of the normals met. `step` is used up.
    """
    dimension = len(point)
    for count in range(most):
        size = 0.0
        for j in range(dimension):
            size += abs(step[j])
        if size < 1e-200:
            return
        travel, face = reach, -1
        for r in range(len(limits) + dimension):
            if r < len(limits):
                speed, room = 0.0, limits[r]
                for j in range(dimension):
                    speed += rows[r, j] * step[j]
                    room -= rows[r, j] * point[j]
            else:
                j = r - len(limits)
                speed, room = abs(step[j]), 1 - (point[j] if step[j] > 0 else -point[j])
            if speed > 1e-14 * size and room < travel * speed:
                travel, face = max(room, 0.0) / speed, r
        for j in range(dimension):
            point[j] = min(max(point[j] + travel * step[j], -1.0), 1.0)
        if face < 0 or count == most - 1:
            return
        reach -= travel
        for j in range(dimension):
            met[count, j] = rows[face, j] if face < len(limits) else j == face - len(limits)
        for earlier in range(count):
            _remove(met[count], met[earlier])
        length = 1e-300
        for j in range(dimension):
            length += met[count, j] ** 2
        for j in range(dimension):
            met[count, j] /= np.sqrt(length)
        for earlier in range(count, -1, -1):
            _remove(step, met[earlier])


@fast_kernel
def _remove(vector: Floats, unit: Floats) -> None:
    along = 0.0
    for j in range(len(vector)):
        along += vector[j] * unit[j]
    for j in range(len(vector)):
        vector[j] -= along * unit[j]


@fast_kernel
def _uniform(streams: Ints, k: int) -> float:
    """The next number in [0, 1) of a linear congruential stream; each cell has its own."""
    state = np.uint64(streams[k]) * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    streams[k] = np.int64(state)
    return float(state >> np.uint64(11)) * 2.0**-53


@fast_kernel
def _scatter(
    leaves: Ints,
    ends: Ints,
    streams: Ints,
    rows: Floats,
    limits: Floats,
    starts: Ints,
    seeds: Floats,
    radii: Floats,
    on_boundary: float,
    u: Floats,
) -> None:
    """A hit-and-run walk. Its directions join earlier points, so that it learns thin cells."""
    dimension = u.shape[1]
    met, step = np.empty((dimension, dimension)), np.empty(dimension)
    chord, past = np.empty((2, dimension)), np.empty((8 * dimension, dimension))
    for place in range(len(leaves)):
        k = leaves[place]
        faces, bounds = rows[starts[k] : starts[k + 1]], limits[starts[k] : starts[k + 1]]
        for at in range(len(past)):
            for j in range(dimension):
                past[at, j] = seeds[k, j]
        for i in range(ends[place] - 2 * len(past), ends[place + 1]):
            walker = past[i % len(past)]
            a = int(_uniform(streams, place) * len(past))
            b = int(_uniform(streams, place) * len(past))
            blur = _uniform(streams, place) ** 3
            for j in range(dimension):
                noise = _uniform(streams, place) - _uniform(streams, place)
                met[0, j] = past[a, j] - past[b, j] + blur * noise * radii[k, j]
            faces_to_meet = 1
            if boundary := i >= ends[place] and _uniform(streams, place) < on_boundary:
                faces_to_meet += int(np.sqrt(_uniform(streams, place)) * dimension)
            for end in range(1 if boundary else 2):
                for j in range(dimension):
                    chord[end, j], step[j] = walker[j], (1 - 2 * end) * met[0, j]
                _slide(chord[end], step, faces_to_meet, 1e100, faces, bounds, met)
            share = _uniform(streams, place)
            for j in range(dimension):
                if not boundary:
                    chord[0, j] = walker[j] = chord[0, j] + share * (chord[1, j] - chord[0, j])
                if i >= ends[place]:
                    u[i, j] = chord[0, j]


@fast_kernel
def _move(u: Floats, leaf: Ints, steps: Floats, rows: Floats, limits: Floats, starts: Ints) -> None:
    met = np.empty((u.shape[1], u.shape[1]))
    for i in range(len(u)):
        begin, end = starts[leaf[i]], starts[leaf[i] + 1]
        _slide(u[i], steps[i], u.shape[1], 1.0, rows[begin:end], limits[begin:end], met)
