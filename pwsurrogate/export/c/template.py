"""The frame of the C file and of its header, and the functions that a caller sees."""

PROGRAM = """\
/*
$comment
 */

#include <math.h> /* only for its macros */
#include <stddef.h>
#include <stdint.h>

$declarations

$definitions
"""

HEADER = """\
/*
$comment
 */

#ifndef ${name}_H_INCLUDED
#define ${name}_H_INCLUDED

#include <stddef.h>

#define ${name}_INPUTS $inputs
#define ${name}_OUTPUTS $outputs

$declarations

#endif
"""

DECLARATIONS = """\
#ifdef __cplusplus
extern "C" {
#endif
/* One point x[$inputs] to y[$outputs].$status_note */
$status $name(const $io *x, $io *y);
/* n points in a row, as x[n][$inputs] to y[n][$outputs].$count_note */
$count ${name}_batch(const $io *x, $io *y, size_t n);$more
#ifdef __cplusplus
}
#endif"""
MORE_DECLARATIONS = (
    """
/* One point, with J[$outputs][$inputs]: J[k][i] is the slope of y[k] along x[i]. */
$status ${name}_jacobian(const $io *x, $io *y, $io *J);""",
    """
/* One point, also with the second derivatives H[$outputs][$inputs][$inputs]. */
$status ${name}_hessian(const $io *x, $io *y, $io *J, $io *H);""",
)

STORE = """\
static inline void ${name}_fill($io *array, size_t n, $io value)
{
    for (size_t k = 0; k < n; k++) array[k] = value;
}

static inline void ${name}_store(const $real *jet, $io *y)
{
    for (int k = 0; k < $outputs; k++) y[k] = ($io)jet[k];
}"""

VALUE = """\
static int ${name}_point(const $io *x, $io *y)
{
    $real u[$width], jet[$lanes];
    ${name}_to_unit(x, u, 1);
    if (!${name}_admit(x, u, 1)) {
        ${name}_fill(y, $outputs, NAN);
        return 1;
    }
    ${name}_jet0(u, jet);
    ${name}_store(jet, y);
    return 0;
}

$status $name(const $io *x, $io *y)
{
    $return_status${name}_point(x, y);
}"""

DERIVATIVES = """\
$status ${name}_$suffix(const $io *x, $io *y, $targets)
{
    $real u[$width], jet[$parts * $lanes];
    ${name}_to_unit(x, u, 1);
    const int accepted = ${name}_admit(x, u, 1);
    const $io blank = accepted ? 0 : NAN;
$blank
    if (accepted) {
        ${name}_jet$order(u, jet);
        ${name}_store(jet, y);
        ${name}_chain$order(x, jet, $arrays);
    }$return_rejected
}"""

BATCH = """\
$count ${name}_batch(const $io *x, $io *y, size_t n)
{$declare_count$blocks
    for (size_t i = 0; i < n; i++)
        $count_one${name}_point(x + i * $inputs, y + i * $outputs);$return_count
}"""
BLOCKS = """
    /*
     * A block of points goes through each stage together. No branch depends on a point's leaf, and
     * a compiler can turn the plain loops into vector instructions.
     */
    enum { BLOCK = $block };
    for (; n >= BLOCK; n -= BLOCK, x += BLOCK * $inputs, y += BLOCK * $outputs) {
        $real u[$width * BLOCK], jet[$lanes];
        int32_t node[BLOCK];
        uint8_t waiting[BLOCK], rejected[BLOCK];
        size_t walking = 0, strays = 0;
        for (size_t i = 0; i < BLOCK; i++) ${name}_to_unit(x + i * $inputs, u + i, BLOCK);
        for (size_t i = 0; i < BLOCK; i++)
            if (!${name}_admit(x + i * $inputs, u + i, BLOCK)) rejected[strays++] = (uint8_t)i;
        for (size_t i = 0; i < BLOCK; i++) {
            node[i] = ${name}_start(u + i, BLOCK);
            waiting[walking] = (uint8_t)i;
            walking += node[i] >= $leaves;
        }
        while (walking > 0) {
            size_t still = 0;
            for (size_t k = 0; k < walking; k++) {
                const uint8_t i = waiting[k];
                const int above = ${name}_height(node[i], u + i, BLOCK) > 0;
                node[i] = ${name}_children[node[i] - $leaves][above];
                waiting[still] = i;
                still += node[i] >= $leaves;
            }
            walking = still;
        }
        for (size_t i = 0; i < BLOCK; i++) {
            ${name}_leaf0(node[i], u + i, BLOCK, jet);
            ${name}_store(jet, y + i * $outputs);
        }
        for (size_t k = 0; k < strays; k++)
            ${name}_fill(y + (size_t)rejected[k] * $outputs, $outputs, NAN);$add_count
    }"""

# C has no exceptions, so "raise" is a status that the caller must test.
WITH_STATUS = {
    "status": "int",
    "status_note": " Returns 1 for a point outside the domain, else 0.",
    "return_status": "return ",
    "return_rejected": "\n    return !accepted;",
    "count": "size_t",
    "count_note": " Returns how many are outside the domain.",
    "declare_count": "\n    size_t outside = 0;",
    "add_count": "\n        outside += strays;",
    "count_one": "outside += (size_t)",
    "return_count": "\n    return outside;",
}
WITHOUT_STATUS = {**dict.fromkeys(WITH_STATUS, ""), "status": "void", "count": "void"}
