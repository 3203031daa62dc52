"""The hunt for the worst point: try each cell's inside, faces and vertices, then climb."""

from dataclasses import dataclass

import numpy as np

from pwsurrogate.base.arrays import Bools, Floats, Ints
from pwsurrogate.base.jit import fast_kernel
from pwsurrogate.core.basis import n_terms
from pwsurrogate.core.tree import Tree
from pwsurrogate.parallel.job import Job
from pwsurrogate.sampling.cells import CellSampler
from pwsurrogate.sampling.designs import in_memory
from pwsurrogate.sampling.oracle import Oracle, OutOfTime
from pwsurrogate.sampling.uniform import uniform_points

FEWEST_POINTS, MOST_POINTS = 5000, 60_000  # scattered in one task
APART = 0.2  # two starts of one kind are this far apart, in the leaf's frame


def fresh_count(dimension: int, outputs: int) -> int:
    """Uniform points enough to show features that a cell's own few hundred would miss."""
    return in_memory(2 ** min(11 + 3 * dimension, 20), dimension, outputs)


@dataclass(frozen=True)
class Points:
    """Evaluated points, each in the closed cell of its leaf."""

    u: Floats
    leaf: Ints
    y: Floats  # the model
    residual: Floats  # the model minus the leaf's polynomial, or minus a smooth tree's blend

    def __len__(self) -> int:
        return len(self.u)

    def take(self, rows: Ints | Bools) -> "Points":
        rows = np.flatnonzero(rows) if rows.dtype == np.bool_ else rows
        return Points(*(column.take(rows, 0) for column in vars(self).values()))

    @classmethod
    def join(cls, parts: "list[Points]") -> "Points":
        columns = zip(*((p.u, p.leaf, p.y, p.residual) for p in parts), strict=True)
        return cls(*(np.concatenate(column) for column in columns))


class Hunt:
    """Looks for large errors of one tree. `errors` holds the largest seen by leaf and output."""

    def __init__(
        self,
        tree: Tree,
        oracle: Oracle,
        rng: np.random.Generator,
        job: Job,
        seeds: Floats | None = None,
    ) -> None:
        self.tree, self.oracle, self.rng, self.job = tree, oracle, rng, job
        self.cells = CellSampler.of(tree, seeds, oracle.chart)
        self.errors = np.zeros((tree.n_leaves, tree.n_outputs))

    def record(self, u: Floats, leaf: Ints, y: Floats) -> Points:
        residual = y - self.tree.evaluate(u, None if self.tree.smooth else leaf)
        _raise_errors(leaf, residual, self.errors)
        return Points(u, leaf, y, residual)

    def visit(self, u: Floats, leaf: Ints) -> Points:
        return self.record(u, leaf, self.oracle(u, self.job))

    def search(
        self,
        leaves: Ints,
        scale: Floats,
        effort: float,
        leads: Points | None = None,
        fresh: int = 0,
    ) -> Points:
        """Local maxima of |residual| / scale in these leaves, which are taken in order.

        A climb may also start from one of the `leads`, or of `fresh` uniform points of the domain.
        Groups of leaves are hunted side by side.
        """
        dimension = self.tree.dimension
        effort = min(effort, max(1600 / dimension**2, 1))  # a walk to a vertex costs its cube
        terms = np.array([n_terms(dimension, p) for p in range(self.tree.degree + 1)])[
            self.tree.degrees
        ]
        counts = (effort * (8 * terms + 12 * dimension * min(dimension, 10) + 16)).astype(np.int64)
        most = ((terms + 2 * dimension) * min(effort, 3) + 2).astype(np.int64)
        rounds = round((3 + 2 * dimension) * float(np.clip(effort, 0.7, 2)))
        u = uniform_points(self.oracle.chart, fresh, self.rng)
        leaf = np.concatenate(
            self.job.map(self.tree.apply, np.array_split(u, 1 + fresh // MOST_POINTS))
        )

        def hunt(task: tuple[Ints, np.random.Generator]) -> Points:
            part, rng = task
            if self.job.expired:
                raise OutOfTime
            inside = np.zeros(self.tree.n_leaves, np.bool_)
            inside[part] = True
            found = [self.visit(*self.cells.scatter(part, counts[part], 0.6, rng, self.job))]
            rows = np.flatnonzero(inside[leaf])
            found.append(self.visit(u.take(rows, 0), leaf[rows]))
            if leads is not None:
                found.append(leads.take(inside[leads.leaf]))
            starts = self._starts(
                Points.join([self._high(points, scale) for points in found]), scale, most
            )
            output = np.argmax(np.abs(starts.residual) / scale, axis=1)
            return self.climb(starts, output, rounds, scale, rng)

        points = int(counts[leaves].sum())
        at_once = in_memory(MOST_POINTS, dimension, self.tree.n_outputs)
        tasks = max(points // at_once + 1, min((points + fresh) // FEWEST_POINTS, 4))
        parts = np.array_split(leaves, min(tasks, len(leaves)))
        return Points.join(self.job.map(hunt, zip(parts, self.rng.spawn(len(parts)), strict=True)))

    def _high(self, points: Points, scale: Floats) -> Points:
        """Those with at least half their leaf's largest error in some output."""
        bar = 0.5 * (self.errors / scale).max(axis=1)[points.leaf]
        high = np.zeros(len(points), np.bool_)
        for residual, unit in zip(points.residual.T, scale, strict=True):
            high |= np.abs(residual) >= bar * unit
        return points.take(high)

    def _starts(self, found: Points, scale: Floats, most: Ints) -> Points:
        """The worst points of each leaf, without near twins of a worse one."""
        scaled = found.residual / scale
        output = np.argmax(np.abs(scaled), axis=1)
        value = np.take_along_axis(scaled, output[:, None], axis=1)[:, 0]
        height = np.abs(value) / np.maximum((self.errors / scale).max(axis=1)[found.leaf], 1e-300)
        rows = np.argsort(found.leaf - height / 2)  # by leaf, and within a leaf by falling height
        chosen = np.zeros(len(rows), np.bool_)
        kinds = 2 * output + (value > 0)
        _thin_out(rows, found.u, found.leaf, kinds, self.cells.radii, most, chosen)
        return found.take(rows[chosen])

    def climb(
        self, starts: Points, output: Ints, rounds: int, scale: Floats, rng: np.random.Generator
    ) -> Points:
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
            steps = rng.standard_normal((len(active), tries, dimension))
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
    rows: Ints, u: Floats, leaf: Ints, kinds: Ints, radii: Floats, most: Ints, chosen: Bools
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
