"""From the tree's coordinates to a jet: down to one leaf, or to all that a smooth tree blends."""

import numpy as np

from pwsurrogate.export.c.plan import (
    C_TYPES,
    Plan,
    Table,
    coordinate,
    indices,
    number,
    statements,
)

WAY = """\
/* The node at which the way down starts. Nodes below $leaves are leaves. */
static inline int32_t ${name}_start(const $real *u, size_t gap)
{
$start
}

/* How far u lies above a cut$unit. */
static inline $real ${name}_height(int32_t node, const $real *u, size_t gap)
{
    const $real *plane = ${name}_planes[$cut];
$height
}"""

PLAIN = """\
static inline void ${name}_jet$order(const $real *u, $real *jet)
{
    int32_t node = ${name}_start(u, 1);
    while (node >= $leaves)
        node = ${name}_children[node - $leaves][${name}_height(node, u, 1) > 0];
    ${name}_leaf$order(node, u, 1, jet);
}"""

SMOOTH = """\
/* sum += a * b, by the product rule. `a` is one jet; the others are n side by side. */
static inline void ${name}_add_product$order($real *sum, const $real *a, const $real *b, int n)
{
    for (int k = 0; k < $parts * n; k++) sum[k] += a[0] * b[k];$product_rule
}

/*
 * The sum of each leaf's polynomials times its share. In a strip the share is split by a quintic
 * step, and the upper side waits until the lower one is done.
 */
static void ${name}_jet$order(const $real *u, $real *jet)
{
    $real shares[$levels + 1][$parts], part[$parts * $lanes];
    int32_t waiting[$levels] = {0}, node = ${name}_start(u, 1);
    int top = 0;
    for (int k = 0; k < $parts; k++) shares[0][k] = ($real)(k == 0);
    for (int k = 0; k < $parts * $lanes; k++) jet[k] = 0;
    for (;;) {
        while (node >= $leaves) {
            const $real t = ${name}_height(node, u, 1);
            const int within = t > -1 && t < 1;
            if (within) {
                $real step[$parts], upper[$parts] = {0};
                step[0] = (8 + t * (15 - t * t * (10 - 3 * t * t))) / 16;$step_slopes
                ${name}_add_product$order(upper, shares[top], step, 1);
                for (int k = 0; k < $parts; k++) {
                    shares[top + 1][k] = shares[top][k] - upper[k];
                    shares[top][k] = upper[k];
                }
                waiting[top++] = ${name}_children[node - $leaves][1];
            }
            node = ${name}_children[node - $leaves][!within && t > 0];
        }
        ${name}_leaf$order(node, u, 1, part);
        ${name}_add_product$order(jet, shares[top], part, $lanes);
        if (top == 0) return;
        node = waiting[--top];
    }
}"""

# What each order of derivatives adds to the one before it.
PRODUCT_RULE = (
    """
    for (int p = 1; p < $parts; p++)
        for (int k = 0; k < n; k++) sum[p * n + k] += a[p] * b[k];""",
    """
    for (int i = 1, p = 1 + $dimension; i <= $dimension; i++)
        for (int j = i; j <= $dimension; j++, p++)
            for (int k = 0; k < n; k++)
                sum[p * n + k] += a[i] * b[j * n + k] + a[j] * b[i * n + k];""",
)
STEP_SLOPES = (
    """
                const $real *normal = ${name}_planes[$cut];
                const $real slope = (1 - t * t) * (1 - t * t) * 15 / 16;
                for (int j = 0; j < $dimension; j++) step[1 + j] = slope * normal[j];""",
    """
                const $real bend = t * (t * t - 1) * 15 / 4;
                for (int i = 0, p = 1 + $dimension; i < $dimension; i++)
                    for (int j = i; j < $dimension; j++)
                        step[p++] = bend * normal[i] * normal[j];""",
)
STEP_MULTIPLY_ADDS = (5, 9, 12)  # of the quintic and its derivatives, up to each order


class Walk:
    """The tables and functions that end in `NAME_jet0`, `NAME_jet1` and `NAME_jet2`."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._routing, self._tree = plan, plan.routing, plan.s.tree
        self.blends = self._tree.smooth and self._tree.n_cuts > 0
        self._has_grid = self._routing.side > 1
        self._cut = f"node - {self._tree.n_leaves}"
        if self._has_grid:
            self._cut = f"{plan.name}_children[{self._cut}][2]"

    @property
    def tables(self) -> list[Table]:
        tree, routing = self._tree, self._routing
        planes = np.column_stack([tree.normals, tree.offsets])
        if tree.widths is not None:
            planes = planes / tree.widths[:, None]
        found = [Table("planes", self._plan.reals(planes), "Each cut's normal and offset.")]
        children = routing.children[tree.n_leaves :]
        note = "For each node after the leaves: the node below it, and the node above it."
        if self._has_grid:
            found.append(
                Table("starts", indices(routing.starts), "For each tile of a grid, a node.")
            )
            children = np.column_stack([children, routing.cuts])
            note = "For each node after the leaves: the node below it, that above it, and its cut."
        return [*found, Table("children", indices(children), note)]

    def way(self) -> str:
        dimension = self._tree.dimension
        products = " + ".join(f"plane[{j}] * {coordinate(j)}" for j in range(dimension))
        height = f"return {products or coordinate(0)} - plane[{dimension}];"
        return self._plan.fill(
            WAY,
            start=statements(self._start()),
            unit=", in half-widths of its strip" if self.blends else "",
            cut=self._cut,
            height=statements([height]),
        )

    def function(self, order: int) -> str:
        plan = self._plan
        if not self.blends:
            return plan.fill(PLAIN, order=order)
        sizes = {"order": order, "parts": plan.parts(order), "cut": self._cut}
        return plan.fill(
            SMOOTH,
            levels=max(self._routing.levels, 1),
            product_rule=plan.fill("".join(PRODUCT_RULE[:order]), **sizes),
            step_slopes=plan.fill("".join(STEP_SLOPES[:order]), **sizes),
            **sizes,
        )

    def multiply_adds(self, order: int, cuts: int, leaves: int) -> int:
        """On a way through so many cuts to so many leaves, without the leaves' polynomials."""
        plan, dimension = self._plan, self._tree.dimension
        count = (cuts + self._has_grid) * dimension
        if self.blends:
            parts = plan.parts(order)
            bends = max(parts - 1 - dimension, 0)
            product = 2 * parts - 1 + 2 * bends
            split = STEP_MULTIPLY_ADDS[order] + 2 * parts + bends + product
            count += (leaves - 1) * split + leaves * product * plan.lanes
        return count

    def stack_bytes(self, order: int) -> int:
        if not self.blends:
            return 0
        plan, levels = self._plan, max(self._routing.levels, 1)
        reals = plan.parts(order) * (levels + 3 + plan.lanes)
        return reals * np.dtype(plan.arithmetic).itemsize + 4 * levels

    def _start(self) -> list[str]:
        plan, routing = self._plan, self._routing
        if not self._has_grid:
            return ["(void)u;", "(void)gap;", f"return {routing.starts[0]};"]
        axes = [coordinate(j) for j in range(self._tree.dimension)]
        lines = []
        if plan.leaves_the_box:
            on_grid = " && ".join(f"{u} >= -1 && {u} <= 1" for u in axes)
            lines.append(f"if (!({on_grid})) return {plan.name}_starts[{len(routing.starts) - 1}];")
        scale = number(plan.reals(routing.tile_scale)[()])
        lines.append(f"const {C_TYPES[plan.arithmetic]} scale = {scale};")
        first, *rest = (f"(int32_t)(({u} + 1) * scale)" for u in axes)
        lines.append(f"int32_t tile = {first};")
        lines += [f"tile = tile * {routing.side} + {along};" for along in rest]
        return [*lines, f"return {plan.name}_starts[tile];"]
