"""A tree with its domain and records: all that the exports, proofs and pictures need."""

import hashlib
from dataclasses import dataclass

from pwsurrogate.base.arrays import FrozenArrays
from pwsurrogate.base.errors import InputError
from pwsurrogate.core.box import Box
from pwsurrogate.core.certificate import Certificate
from pwsurrogate.core.report import Report
from pwsurrogate.core.signature import Signature
from pwsurrogate.core.tree import Tree


@dataclass(frozen=True, eq=False, repr=False)
class Piecewise(FrozenArrays):
    """The function `tree.evaluate(domain.to_unit(x))`. `Surrogate` adds the user's methods."""

    tree: Tree
    domain: Box
    report: Report
    output_names: tuple[str, ...]
    kept_outputs: tuple[int, ...] | None = None  # indices into the model's flattened output
    signature: Signature | None = None
    certificate: Certificate | None = None

    def __post_init__(self) -> None:
        if self.tree.dimension != len(self.domain.free):
            raise InputError("the tree and the domain differ in their number of free inputs")
        if len(self.output_names) != self.n_outputs:
            raise InputError("the tree and its names differ in their number of outputs")
        if self.certificate is not None and self.certificate.surrogate_hash != self.digest():
            raise InputError("the certificate was proven for another surrogate; certify this one")

    @property
    def n_inputs(self) -> int:
        return len(self.domain)

    @property
    def n_outputs(self) -> int:
        return self.tree.n_outputs

    @property
    def n_leaves(self) -> int:
        return self.tree.n_leaves

    @property
    def depth(self) -> int:
        """Cuts on the longest path from the root to a leaf."""
        return self.tree.depth

    @property
    def degree(self) -> int:
        """The highest total degree of any leaf."""
        return self.tree.degree

    @property
    def n_parameters(self) -> int:
        """Polynomial coefficients, plus free inputs + 1 for each cut."""
        return self.tree.n_parameters

    def digest(self) -> str:
        """A hash of the function itself: equal for the same tree over the same box."""
        return function_digest(self.tree, self.domain)


def function_digest(tree: Tree, domain: Box) -> str:
    bounds = " ".join(bound.hex() for pair in domain for bound in pair)
    return hashlib.sha256(f"{tree.digest()} {bounds}".encode()).hexdigest()
