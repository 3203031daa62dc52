"""A surrogate as a Python file that needs NumPy alone, written to be read."""

import textwrap
from string import Template
from typing import Any

import numpy as np

from pwsurrogate.base.files import PathLike, write_bytes
from pwsurrogate.core.basis import exponents
from pwsurrogate.core.piecewise import Piecewise
from pwsurrogate.evaluation.outside import check_outside, inside_bounds
from pwsurrogate.export.source_text import describe, wrap

# The user's names appear only as string literals, never in a comment or the docstring.
PROGRAM = Template('''\
"""$description
"""

import numpy as np


class DomainError(ValueError):
    """A point lies outside the domain."""


def predict(x):
    """(n, $inputs) points to (n, $outputs) values; one point ($inputs,) to ($outputs,)."""
    x = np.asarray($points, dtype=np.float64)
    if x.ndim < 2 and x.size == len(INPUTS):
        return predict(x.reshape(1, -1))[0]
    if x.ndim == 1 and (len(INPUTS) == 1 or x.size == 0):
        x = x.reshape(-1, len(INPUTS))
    if x.ndim != 2 or x.shape[1] != len(INPUTS):
        raise ValueError(f"x has shape {x.shape}; give (n, $inputs) points")

$admit
    u = (x[:, FREE] - MIDDLE) / HALF_WIDTH  # the domain is [-1, 1] along each free input
    y = np.empty((len(u), len(OUTPUTS)))
    with np.errstate(over="ignore", invalid="ignore"):
        for first in range(0, len(u), BATCH):
            part = u[first : first + BATCH]
            y[first : first + BATCH] = polynomial(find_leaf(part), part)
    y[~accepted] = np.nan
    return y
$by_name

def find_leaf(u):
    """Walk down from the root, one level at a time. A node k < 0 is leaf ~k."""
    node = np.full(len(u), $root)
    walking = np.flatnonzero(node >= 0)
    while len(walking):
        cut = node[walking]
        height = sum(NORMALS[cut, j] * u[walking, j] for j in range(u.shape[1]))
        node[walking] = CHILDREN[cut, (height > OFFSETS[cut]).astype(int)]
        walking = walking[node[walking] >= 0]
    return ~node


def polynomial(leaf, u):
    """Each point's own polynomials, in its leaf's own frame."""
    z = (u - CENTRES[leaf]) / RADII[leaf]
    terms = np.ones((len(u), len(EXPONENTS)))
    for j in range(z.shape[1]):
        terms *= np.vander(z[:, j], $degree + 1, increasing=True)[:, EXPONENTS[:, j]]
    return np.einsum("not,nt->no", COEFFICIENTS[leaf], terms)


INPUTS = $input_names
OUTPUTS = $output_names
BATCH = $batch  # points at a time, which bounds the memory

$tables
''')

BY_NAME = '''

def by_name(x):
    """A data frame's columns in the order of INPUTS. Letter case and padding may differ."""
    keys = list(getattr(x, "columns", ()))
    if not any(isinstance(key, str) or str(key) in INPUTS for key in keys):
        return x
    chosen = []
    for name in INPUTS:
        found = [key for key in keys if str(key) == name] or [
            key
            for key in keys
            if str(key) not in INPUTS and str(key).strip().casefold() == name.strip().casefold()
        ]
        if len(found) != 1 or found[0] in chosen:
            raise ValueError(f"x needs exactly one column named {name!r}, but has {keys}")
        chosen += found
    return x[chosen]
'''

ADMIT = {
    "raise": """\
inside = (x >= INSIDE[0]) & (x <= INSIDE[1])
accepted = inside.all(axis=1)
if not accepted.all():
    row, i = np.argwhere(~inside)[0]
    raise DomainError(
        f"input {INPUTS[i]!r} is {x[row, i]} in row {row}, "
        f"outside the domain's [{DOMAIN[0, i]}, {DOMAIN[1, i]}]"
    )
x = x.clip(*DOMAIN)""",
    "nan": """\
accepted = ((x >= INSIDE[0]) & (x <= INSIDE[1])).all(axis=1)
x = x.clip(*DOMAIN)""",
    "clip": """\
accepted = ~np.isnan(x).any(axis=1)
x = x.clip(*DOMAIN)""",
    "extrapolate": """\
accepted = np.isfinite(x).all(axis=1)
x = np.where((x >= INSIDE[0]) & (x <= INSIDE[1]), x.clip(*DOMAIN), x)""",
}
BATCH_VALUES = 2**20


def write_numpy(s: Piecewise, path: PathLike, *, outside: str = "raise") -> None:
    check_outside(outside)
    tree, domain = s.tree, s.domain
    tables = [
        ("DOMAIN", "the low bounds, then the high ones", np.array([domain.low, domain.high])),
        ("INSIDE", "a bound rounded to float32 is still inside", np.array(inside_bounds(domain))),
        ("FREE", "the inputs that are not fixed", domain.free),
        ("MIDDLE", "(free inputs,)", domain.centre[domain.free]),
        ("HALF_WIDTH", "(free inputs,)", domain.radius[domain.free]),
        ("NORMALS", "(cuts, free inputs)", tree.normals),
        ("OFFSETS", "(cuts,)", tree.offsets),
        ("CHILDREN", "(cuts, 2): where normal @ u <= offset, and elsewhere", tree.children),
        ("CENTRES", "(leaves, free inputs)", tree.centres),
        ("RADII", "(leaves, free inputs)", tree.radii),
        ("EXPONENTS", "(terms, free inputs)", exponents(tree.dimension, tree.degree)),
        ("COEFFICIENTS", "(leaves, outputs, terms)", tree.coefficients),
    ]
    program = PROGRAM.substitute(
        description="\n".join(describe(s, outside, "raises DomainError")),
        inputs=s.n_inputs,
        outputs=s.n_outputs,
        admit=textwrap.indent(ADMIT[outside], "    "),
        points="x" if domain.names is None else "by_name(x)",
        by_name="" if domain.names is None else BY_NAME,
        root=tree.root,
        degree=tree.degree,
        input_names=repr(list(domain.labels)),
        output_names=repr([str(name) for name in s.output_names]),
        batch=max(BATCH_VALUES // tree.coefficients[0].size, 1),
        tables="\n\n".join(f"# {note}\n{name} = {_literal(array)}" for name, note, array in tables),
    )
    write_bytes(path, program.encode())


def _literal(array: Any) -> str:
    """An expression for the array, with every digit."""
    if not array.size:
        return f"np.empty({array.shape}, np.{array.dtype.name})"
    text = repr(array.tolist())
    if len(text) <= 70:
        return f"np.array({text})"
    rows = [repr(row) for row in array.tolist()] if array.ndim > 1 else [text[1:-1]]
    return "\n".join(["np.array([", *(wrap(f"{row},", "    ", "     ") for row in rows), "])"])
