import numpy as np
import pytest

from pwsurrogate.evaluation.routing import grid_routing, plain_routing
from tests.factories import random_tree


def walk(routing, u):
    tile = np.floor((u + 1) * routing.tile_scale).astype(int)
    node = routing.starts[np.ravel_multi_index(tile.T, [routing.side] * u.shape[1])]
    for _ in range(routing.levels):
        planes = routing.planes[node]
        right = np.sum(planes[:, :-1] * u, axis=1) > planes[:, -1]
        node = routing.children[node, right.astype(int)]
    return node


@pytest.mark.parametrize("axis", [False, True])
@pytest.mark.parametrize(("dimension", "leaves"), [(1, 50), (2, 1), (2, 300), (3, 80), (6, 40)])
def test_every_routing_reaches_the_trees_own_leaf(dimension, leaves, axis):
    tree, rng = random_tree(dimension, leaves, axis=axis), np.random.default_rng(0)
    for routing in (plain_routing(tree), grid_routing(tree, 64), grid_routing(tree, 4096)):
        u = rng.uniform(-1, 1, (4000, dimension))
        u[:1000] = (
            np.round((u[:1000] + 1) * routing.side / 2) * 2 / routing.side - 1
        )  # tile corners
        np.testing.assert_array_equal(walk(routing, u), tree.apply(u))


def test_a_grid_shortens_the_walk_and_stays_small():
    tree = random_tree(2, 300)
    routing = grid_routing(tree, 2**14)
    assert routing.levels <= tree.depth / 2
    assert (routing.starts < tree.n_leaves).mean() > 0.6
    assert len(routing.planes) < 10 * tree.n_leaves
