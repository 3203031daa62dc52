"""The hunt for the worst point: try each cell's inside, faces and vertices, then climb."""

from dataclasses import dataclass

import numpy as np

from pwsurrogate.core.arrays import Floats, Ints
from pwsurrogate.core.basis import n_terms
from pwsurrogate.core.jit import fast_kernel
from pwsurrogate.core.job import Job
from pwsurrogate.core.tree import Tree
from pwsurrogate.sampling.cells import Cells
from pwsurrogate.sampling.probe import Probe

MOST_POINTS = 100_000  # scattered at once
APART = 0.2  # two starts of one kind are this far apart, in the leaf's frame


def fresh_count(dimension: int) -> int:
    """Uniform points enough to show features that a cell's own few hundred would miss."""
    return 2 ** min(11 + 3 * dimension, 20)


@dataclass(frozen=True)
class Points:
    """Evaluated points, each in the closed cell of its leaf."""

    u: Floats
    leaf: Ints
    y: Floats  # the model
    residual: Floats  # the model minus the leaf's polynomial

    def __len__(self) -> int:
        return len(self.u)

    def take(self, rows: np.ndarray | slice) -> "Points":
        return Points(self.u[rows], self.leaf[rows], self.y[rows], self.residual[rows])

    @classmethod
    def join(cls, parts: "list[Points]") -> "Points":
        columns = zip(*((p.u, p.leaf, p.y, p.residual) for p in parts), strict=True)
        return cls(*(np.concatenate(column) for column in columns))


class Hunt:
    """Looks for large errors of one tree. `errors` holds the largest seen by leaf and output."""

    def __init__(
        self,
        tree: Tree,
        probe: Probe,
        rng: np.random.Generator,
        job: Job,
        seeds: Floats | None = None,
    ) -> None:
        self.tree, self.probe, self.rng, self.job = tree, probe, rng, job
        self.cells = Cells.of(tree, seeds)
        self.errors = np.zeros((tree.n_leaves, tree.n_outputs))

    def record(self, u: Floats, leaf: Ints, y: Floats) -> Points:
        residual = y - self.tree.evaluate(u, leaf)
        _raise_errors(leaf, residual, self.errors)
        return Points(u, leaf, y, residual)

    def visit(self, u: Floats, leaf: Ints) -> Points:
        return self.record(u, leaf, self.probe(u, self.job))

    def search(
        self, leaves: Ints, scale: Floats, effort: float, leads: Points | None = None
    ) -> Points:
        """Local maxima of |residual| / scale in these leaves. `leads` may serve as starts too."""
        dimension = self.tree.dimension
        terms = np.array([n_terms(dimension, p) for p in self.tree.degrees[leaves].tolist()])
        counts = (effort * (8 * terms + 12 * dimension**2 + 16)).astype(np.int64)
        peaks = []
        batches = np.cumsum(counts) // MOST_POINTS
        for batch in np.unique(batches):
            part = batches == batch
            found = self.visit(
                *self.cells.scatter(leaves[part], counts[part], 0.6, self.rng, self.job)
            )
            if leads is not None:
                found = Points.join([found, leads.take(np.isin(leads.leaf, leaves[part]))])
            most = np.zeros(self.tree.n_leaves, np.int64)
            most[leaves[part]] = (terms[part] + 2 * dimension) * min(effort, 1.5) + 2
            starts = found.take(self._starts(found, scale, most))
            output = np.argmax(np.abs(starts.residual) / scale, axis=1)
            rounds = round((3 + 2 * dimension) * min(effort, 2.0) ** 0.5)
            peaks.append(self.climb(starts, output, rounds, scale))
        return Points.join(peaks)

    def _starts(self, found: Points, scale: Floats, most: Ints) -> Ints:
        """The worst points of each leaf, without near twins of a worse one."""
        scaled = found.residual / scale
        output = np.argmax(np.abs(scaled), axis=1)
        value = np.take_along_axis(scaled, output[:, None], axis=1)[:, 0]
        height = np.abs(value)
        rows = np.flatnonzero(height >= 0.5 * (self.errors / scale).max(axis=1)[found.leaf])
        # One key: by leaf, and within a leaf by falling height.
        rows = rows[np.argsort(found.leaf[rows] + 1 / (2 + height[rows]), kind="stable")]
        chosen = np.zeros(len(rows), np.bool_)
        kinds = 2 * output + (value > 0)
        _thin_out(rows, found.u, found.leaf, kinds, self.cells.radii, most, chosen)
        return rows[chosen]

    def climb(self, starts: Points, output: Ints, rounds: int, scale: Floats) -> Points:
        """Random ascent of each start's |residual| in its output, with a step that adapts."""
        peaks = starts.take(np.arange(len(starts)))
        dimension = self.tree.dimension
        tries = min(dimension + 1, 8)
        stride = np.full(len(peaks), 0.2 / np.sqrt(dimension))
        heading = np.zeros_like(peaks.u)  # the last step that paid
        active = np.arange(len(peaks))
        for done in range(rounds):
            height = np.abs(peaks.residual[active, output[active]])
            to_beat = (self.errors / scale).max(axis=1)[peaks.leaf[active]] * scale[output[active]]
            hopeful = height >= to_beat * (0.5 + 0.4 * done / rounds)
            active, height = active[hopeful], height[hopeful]
            if not len(active):
                break
            leaf = peaks.leaf[active]
            steps = self.rng.standard_normal((len(active), tries, dimension))
            steps[:, 1] = -steps[:, 0]
            steps *= (stride[active, None] * self.cells.radii[leaf])[:, None]
            steps[:, -1] += heading[active]
            origins, leaves = np.repeat(peaks.u[active], tries, axis=0), np.repeat(leaf, tries)
            moved = self.cells.move(origins, leaves, steps.reshape(-1, dimension), self.job)
            tried = self.visit(moved, leaves)
            heights = np.abs(
                tried.residual[np.arange(len(tried)), np.repeat(output[active], tries)]
            )
            best = heights.reshape(-1, tries).argmax(axis=1) + tries * np.arange(len(active))
            better = heights[best] > height * (1 + 1e-4)
            winners, rows = active[better], best[better]
            heading[active] *= 0.3
            heading[winners] = 1.5 * (tried.u[rows] - peaks.u[winners])
            peaks.u[winners], peaks.y[winners] = tried.u[rows], tried.y[rows]
            peaks.residual[winners] = tried.residual[rows]
            stride[active] *= np.where(better, 1.1, 0.5)
        return peaks


@fast_kernel
def _raise_errors(leaf: Ints, residual: Floats, errors: Floats) -> None:
    for i in range(len(leaf)):
        for o in range(residual.shape[1]):
            errors[leaf[i], o] = max(errors[leaf[i], o], abs(residual[i, o]))


@fast_kernel
def _thin_out(
    rows: Ints, u: Floats, leaf: Ints, kinds: Ints, radii: Floats, most: Ints, chosen: np.ndarray
) -> None:
    """Mark up to `most[k]` of leaf k's rows, in order, each away from earlier ones of its kind."""
    kept, count = np.empty(len(rows), np.int64), 0
    for at in range(len(rows)):
        i = rows[at]
        k = leaf[i]
        if at and k != leaf[rows[at - 1]]:
            count = 0
        alone = count < most[k]
        for other in kept[: count if alone else 0]:
            distance = 0.0
            for j in range(u.shape[1]):
                distance += ((u[i, j] - u[other, j]) / radii[k, j]) ** 2
            if kinds[other] == kinds[i] and distance < APART**2:
                alone = False
                break
        if alone:
            kept[count], chosen[at] = i, True
            count += 1
