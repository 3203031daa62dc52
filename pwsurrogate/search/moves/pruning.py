"""Removal of subtrees that one leaf can replace."""

import numpy as np

from pwsurrogate.parallel.job import Job
from pwsurrogate.search.state.batch import Batch, group
from pwsurrogate.search.state.leaf_fits import fit_each_output, fit_leaves, schedule
from pwsurrogate.search.state.rules import Rules
from pwsurrogate.search.state.sketch import Sketch


def prune(sketch: Sketch, batch: Batch, price: float, rules: Rules, job: Job) -> Sketch:
    """The subtree with the least loss plus `price` for each leaf. Its leaves need a new fit."""
    hierarchy, groups = sketch.hierarchy(), group(sketch, batch.u, job)
    powers = schedule(rules.power, thorough=True)
    costs = np.zeros(len(hierarchy.size))  # by node, of the best that can stand in its place
    costs[~np.arange(sketch.n_leaves)] = (
        fit_leaves(sketch.copy(), batch, groups, powers, job).losses + price
    )
    merged: dict[int, Sketch] = {}
    for cut in reversed(range(len(sketch.offsets))):
        below = hierarchy.leaves_below(cut)
        leaf = Sketch.leaf(sketch.dimension, sketch.n_outputs, int(sketch.degrees[below].max()))
        part = batch.take(groups.rows(below))
        alone = fit_leaves(leaf, part, group(leaf, part.u, job), powers, job).losses[0] + price
        costs[cut] = min(alone, costs[sketch.children[cut]].sum())
        if costs[cut] == alone:
            last = cut + hierarchy.size[cut] - 2
            merged = {node: part for node, part in merged.items() if node > last} | {cut: leaf}
    return sketch.graft(merged)


def merge_within(
    sketch: Sketch, batch: Batch, aim: float, degrees: range, rules: Rules, job: Job
) -> Sketch:
    """Join sibling leaves wherever one polynomial meets the aim with fewer parameters."""
    sketch = sketch.copy()
    sketch.labels[:] = -1
    while True:
        before = sketch.n_leaves
        for rise in range(3):
            pairs = np.flatnonzero((sketch.children < 0).all(axis=1))
            pairs = pairs[(sketch.labels[~sketch.children[pairs]] < 0).any(axis=1)]
            parts = {}
            for cut in pairs.tolist():
                pair = sketch.subtree(cut)
                degree = int(pair.degrees.max()) + rise
                leaf = Sketch.leaf(sketch.dimension, sketch.n_outputs, degree)
                leaf.labels[:] = len(sketch.labels) + cut
                if degree in degrees and leaf.n_parameters < pair.n_parameters:
                    parts[cut] = leaf
            trial = sketch.graft(parts)
            joined = np.flatnonzero(trial.labels >= len(sketch.labels))
            groups = group(trial, batch.u, job)
            errors = fit_each_output(trial, batch, groups, rules.final_power, job, joined)
            kept = {}
            for leaf_index in joined[errors[joined] <= aim].tolist():
                leaf = kept[trial.labels[leaf_index] - len(sketch.labels)] = trial.subtree(
                    ~leaf_index
                )
                leaf.labels[:] = -2
            sketch = sketch.graft(kept)
        if sketch.n_leaves == before:
            return sketch
        sketch.labels[:] = np.where(sketch.labels == -2, -1, 0)
