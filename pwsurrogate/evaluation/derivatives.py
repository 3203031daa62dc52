"""First and second derivatives of a tree, and of the map from the user's points to its own."""

import numpy as np

from pwsurrogate.base.arrays import Floats, Ints
from pwsurrogate.core.basis import monomials, n_terms
from pwsurrogate.core.blend import smoothstep
from pwsurrogate.core.chart import Chart
from pwsurrogate.core.horner import derivative
from pwsurrogate.core.tree import Tree
from pwsurrogate.evaluation.outside import ON_A_WALL, inside_bounds, onto_box

# Values (...), gradients (..., dimension) and, at order 2, Hessians (..., dimension, dimension).
Jet = list[Floats]


def tree_derivatives(tree: Tree, u: Floats, order: int) -> Jet:
    """The jet of `tree.evaluate` at (n, dimension) points; its leading axes are (n, outputs)."""
    if tree.widths is None:
        return _polynomials(tree, u, tree.apply(u), order)
    point, leaf, shares = _shares(tree, tree.widths, u, order)
    parts = _product(
        [share[:, None] for share in shares], _polynomials(tree, u[point], leaf, order)
    )
    by_point = np.argsort(point, kind="stable")
    firsts = np.searchsorted(point[by_point], np.arange(len(u)))
    return [np.add.reduceat(part[by_point], firsts) for part in parts]


def in_user_units(jet: Jet, chart: Chart, x: Floats, outside: str) -> Floats:
    """The jet's highest derivative along the inputs, by the chain rule through `outside.admit`."""
    slopes = chart.slopes[None]
    if outside == "clip":
        low, high = inside_bounds(chart.box)
        slopes = np.where(((x < low) | (x > high))[:, None], 0.0, slopes)
        if not chart.is_box:
            jet = _through_confine(jet, chart, chart.to_unit(onto_box(chart, x, outside)))
    if len(jet) == 2:
        return jet[1] @ slopes
    return _symmetric(slopes.transpose(0, 2, 1)[:, None] @ jet[2] @ slopes[:, None]) / 2


def _through_confine(jet: Jet, chart: Chart, u: Floats) -> Jet:
    """Beyond the face g, `confine` is inner + a / r, with a = u - inner and r = g · a."""
    away = u - chart.inner
    reaches = away @ chart.gauge.T
    beyond = reaches.max(axis=1, keepdims=True, initial=0.0) > 1 + ON_A_WALL
    if not beyond.any():
        return jet
    reach = np.where(beyond, reaches.max(axis=1, keepdims=True), 1.0)
    face = beyond * chart.gauge[reaches.argmax(axis=1)] / reach
    slopes = (np.eye(chart.dimension) - _outer(away, face)) / reach[:, None]
    moved = [jet[0], jet[1] @ slopes]
    if len(jet) > 2:
        bent = slopes.transpose(0, 2, 1)[:, None] @ jet[2] @ slopes[:, None]
        moved.append(bent - _symmetric(_outer(moved[1], face[:, None])))
    return moved


def _polynomials(tree: Tree, u: Floats, leaf: Ints, order: int) -> Jet:
    """The jet of each point's given leaf."""
    dimension, degree, radii = tree.dimension, tree.degree, tree.radii[leaf]
    terms = monomials((u - tree.centres[leaf]) / radii, degree)
    coefficients = tree.coefficients[leaf]
    jet = [np.zeros(coefficients.shape[:2] + (dimension,) * k) for k in range(order + 1)]

    def add(axes: tuple[int, ...], term: Ints, factor: Ints) -> None:
        found = np.einsum("not,nt->no", coefficients[:, :, term], terms[:, : len(term)] * factor)
        found /= radii[:, list(axes)].prod(axis=1, keepdims=True)
        jet[len(axes)][..., *axes] = jet[len(axes)][..., *axes[::-1]] = found
        if len(axes) < min(order, degree):
            for j in range(axes[-1] if axes else 0, dimension):
                kept, power = derivative(dimension, degree - len(axes), j)
                add((*axes, j), term[kept], factor[kept] * power)

    count = n_terms(dimension, degree)
    add((), np.arange(count), np.ones(count, np.int64))
    return jet


def _shares(tree: Tree, widths: Floats, u: Floats, order: int) -> tuple[Ints, Ints, Jet]:
    """As `Tree.shares`, with the jet of each share."""
    point, node = np.arange(len(u)), np.full(len(u), tree.root)
    share = [np.zeros((len(u),) + (tree.dimension,) * k) + (k == 0) for k in range(order + 1)]
    found = []
    while len(point):
        done = node < 0
        found.append([point[done], ~node[done], *(part[done] for part in share)])
        going = np.flatnonzero(~done)
        cut = node[going]
        height = np.einsum("ij,ij->i", u[point[going]], tree.normals[cut]) - tree.offsets[cut]
        t = np.clip(height / widths[cut], -1, 1)
        rows, side = np.nonzero(np.column_stack([~(t >= 1), t > -1]))  # NaN goes below
        going, cut, sign = going[rows], cut[rows], 2 * side - 1
        t, across = t[rows] * sign, tree.normals[cut] * (sign / widths[cut])[:, None]
        step = [smoothstep(t), (15 / 16 * (1 - t * t) ** 2)[:, None] * across]
        if order > 1:
            step.append((15 / 4 * t * (t * t - 1))[:, None, None] * _outer(across, across))
        share = _product([part[going] for part in share], step)
        point, node = point[going], tree.children[cut, side]
    point, leaf, *share = (np.concatenate(parts) for parts in zip(*found, strict=True))
    return point, leaf, share


def _product(a: Jet, b: Jet) -> Jet:
    jet = [a[0] * b[0], a[0][..., None] * b[1] + b[0][..., None] * a[1]]
    if len(a) > 2:
        straight = a[0][..., None, None] * b[2] + b[0][..., None, None] * a[2]
        jet.append(straight + _symmetric(_outer(a[1], b[1])))
    return jet


def _outer(a: Floats, b: Floats) -> Floats:
    return a[..., :, None] * b[..., None, :]


def _symmetric(matrices: Floats) -> Floats:
    return matrices + matrices.swapaxes(-1, -2)
