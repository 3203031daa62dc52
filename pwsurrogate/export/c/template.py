"""The text of the C file. `c_code` fills it in."""

PROGRAM = """\
/*
$comment
 */

#include <math.h> /* only for its macros */
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif
/* One point x[$inputs] to y[$outputs].$status_note */
$status $name(const $io *x, $io *y);
/* n points in a row, as x[n][$inputs] to y[n][$outputs].$count_note */
$count ${name}_batch(const $io *x, $io *y, size_t n);
#ifdef __cplusplus
}
#endif

$tables

/*
 * In the coordinates u the domain is [-1, 1] along each free input. Coordinate j of a point is
 * u[j * gap], so that a block of points can keep each coordinate in one row.
 */
static inline void ${name}_to_unit(const $io *x, $real *u, size_t gap)
{
$to_unit
}

/* Whether a point is so far inside the domain that it needs no closer look. */
static inline int ${name}_well_inside(const $io *x, const $real *u, size_t gap)
{
$well_inside
}

/* Move u onto the domain where that is due. 0 for a point that is to get NaN. */
static inline int ${name}_admit(const $io *x, $real *u, size_t gap)
{
$admit
}

/* The tile of the grid that holds u. */
static inline int32_t ${name}_tile(const $real *u, size_t gap)
{
$tile
}

/* The child of a cut on the side of u. */
static inline int32_t ${name}_step(int32_t node, const $real *u, size_t gap)
{
    const $real *plane = ${name}_planes[node - $leaves];
$height
    return ${name}_children[node - $leaves][height > plane[$dimension]];
}

/*
 * Horner's scheme, after u is made relative to the leaf's centre. The sums are
 * $sums_note.
 */
static inline void ${name}_horner(int32_t leaf, $real *u, size_t gap, $sum_type *sums)
{
    const $real *centre = ${name}_leaves[leaf];
$offsets
    for (int k = 0; k < $sums; k++) {
        const $real *c = centre + $dimension + k;
$horner
    }
}

static inline void ${name}_reject($io *y)
{
    for (int o = 0; o < $outputs; o++) y[o] = NAN;
}

static int ${name}_point(const $io *x, $io *y)
{
    $real u[$width];
    ${name}_to_unit(x, u, 1);
    const int accepted = ${name}_well_inside(x, u, 1) || ${name}_admit(x, u, 1);
    int32_t node = ${name}_starts[${name}_tile(u, 1)];
    while (node >= $leaves) node = ${name}_step(node, u, 1);
$finish_one
    if (!accepted) ${name}_reject(y);
    return !accepted;
}

$status $name(const $io *x, $io *y)
{
    $return_status${name}_point(x, y);
}

/*
 * A block of points goes through each stage together. No branch depends on a point's leaf, and a
 * compiler can turn the plain loops into vector instructions.
 */
$count ${name}_batch(const $io *x, $io *y, size_t n)
{
    enum { BLOCK = $block };$declare_count
    for (; n >= BLOCK; n -= BLOCK, x += BLOCK * $inputs, y += BLOCK * $outputs) {
        $real u[$width * BLOCK];
        int32_t node[BLOCK];
        uint8_t waiting[BLOCK], rejected[BLOCK];
        size_t walking = 0, strays = 0;
        for (size_t i = 0; i < BLOCK; i++) ${name}_to_unit(x + i * $inputs, u + i, BLOCK);
        for (size_t i = 0; i < BLOCK; i++) {
            if (${name}_well_inside(x + i * $inputs, u + i, BLOCK)) continue;
            if (!${name}_admit(x + i * $inputs, u + i, BLOCK)) rejected[strays++] = (uint8_t)i;
        }
        for (size_t i = 0; i < BLOCK; i++) node[i] = ${name}_tile(u + i, BLOCK);
        for (size_t i = 0; i < BLOCK; i++) {
            node[i] = ${name}_starts[node[i]];
            waiting[walking] = (uint8_t)i;
            walking += node[i] >= $leaves;
        }
        while (walking > 0) {
            size_t still = 0;
            for (size_t k = 0; k < walking; k++) {
                const uint8_t i = waiting[k];
                node[i] = ${name}_step(node[i], u + i, BLOCK);
                waiting[still] = i;
                still += node[i] >= $leaves;
            }
            walking = still;
        }
$finish_block
        for (size_t k = 0; k < strays; k++) ${name}_reject(y + (size_t)rejected[k] * $outputs);\
$add_count
    }
    for (size_t i = 0; i < n; i++)
        $count_one${name}_point(x + i * $inputs, y + i * $outputs);$return_count
}
"""

# C has no exceptions, so "raise" is a status that the caller must test.
WITH_STATUS = {
    "status": "int",
    "status_note": " Returns 1 for a point outside the domain, else 0.",
    "return_status": "return ",
    "count": "size_t",
    "count_note": " Returns how many are outside the domain.",
    "declare_count": "\n    size_t outside = 0;",
    "add_count": "\n        outside += strays;",
    "count_one": "outside += (size_t)",
    "return_count": "\n    return outside;",
}
WITHOUT_STATUS = {**dict.fromkeys(WITH_STATUS, ""), "status": "void", "count": "void"}

BY_OUTPUT = {
    "sums_note": "the outputs",
    "sum_type": "$io",
    "finish_one": "    ${name}_horner(node, u, 1, y);",
    "finish_block": """\
        for (size_t i = 0; i < BLOCK; i++)
            ${name}_horner(node[i], u + i, BLOCK, y + i * $outputs);""",
}
BY_HALVES = {
    "sums_note": "the even and the odd part in the last coordinate, which share one vector",
    "sum_type": "$real",
    "finish_one": """\
    $real halves[2];
    ${name}_horner(node, u, 1, halves);
    y[0] = ($io)(halves[0] + u[$last] * halves[1]);""",
    "finish_block": """\
        $real halves[BLOCK][2];
        for (size_t i = 0; i < BLOCK; i++) ${name}_horner(node[i], u + i, BLOCK, halves[i]);
        for (size_t i = 0; i < BLOCK; i++)
            y[i] = ($io)(halves[i][0] + u[$last * BLOCK + i] * halves[i][1]);""",
}
