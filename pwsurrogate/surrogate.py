"""The user's object. It delegates; each folder is imported when first needed."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike, DTypeLike

from pwsurrogate.base.arrays import Floats, Ints
from pwsurrogate.base.files import PathLike
from pwsurrogate.base.pickles import pickled_by_name
from pwsurrogate.core.box import DomainLike
from pwsurrogate.core.certificate import Certificate
from pwsurrogate.core.piecewise import Piecewise
from pwsurrogate.embedding.gurobi_hook import register_with_gurobi_ml

if TYPE_CHECKING:
    import casadi
    import onnx
    import torch
    from matplotlib.figure import Figure

    from pwsurrogate.core.leaf import Leaf
    from pwsurrogate.domains.region import Region
    from pwsurrogate.evaluation.evaluator import Evaluator
    from pwsurrogate.optimum.of_surrogate import Optimum


@pickled_by_name
@dataclass(frozen=True, eq=False, repr=False)
class Surrogate(Piecewise):
    """A piecewise polynomial tree over a box, in the user's own units.

    Made by `compile`, `fit` and `load`. Immutable, picklable and safe to call from several threads.

    `outside` says what a point outside the domain gets: "raise" (a `DomainError`), "nan", "clip"
    (the value at the nearest point of the domain) or "extrapolate".
    """

    @cached_property
    def _evaluator(self) -> "Evaluator":
        from pwsurrogate.evaluation.evaluator import Evaluator

        return Evaluator(self.tree, self.chart)

    def __call__(
        self, x: ArrayLike, *, outside: str = "raise", threads: int | None = None
    ) -> Floats:
        """(n, inputs) to (n, outputs); one point (inputs,) to (outputs,).

        A large batch runs on `threads` threads, by default on all cores.
        """
        return self._evaluator.values(x, outside, threads)

    def jacobian(self, x: ArrayLike, *, outside: str = "raise") -> Floats:
        """(n, outputs, inputs) derivatives, or (outputs, inputs) at one point."""
        return self._evaluator.jacobian(x, outside)

    def hessian(self, x: ArrayLike, *, outside: str = "raise") -> Floats:
        """(n, outputs, inputs, inputs) second derivatives, or (outputs, inputs, inputs)."""
        return self._evaluator.hessian(x, outside)

    def apply(self, x: ArrayLike, *, outside: str = "raise") -> Ints:
        """Each point's index into `leaves`; -1 where `outside="nan"` applies."""
        return self._evaluator.apply(x, outside)

    @cached_property
    def leaves(self) -> "tuple[Leaf, ...]":
        """Each leaf's cell `A @ x <= b` and its polynomials."""
        from pwsurrogate.core.leaf import describe_leaves

        return describe_leaves(self.tree, self.chart)

    @cached_property
    def region(self) -> "Region | None":
        """The part of `domain` on which the surrogate holds; None where that is the whole box."""
        from pwsurrogate.domains.region import region_of

        return None if self.region_chart is None else region_of(self.region_chart)

    def with_certificate(self, certificate: Certificate) -> "Surrogate":
        """A copy that carries the result of `certify`, and saves it in its file."""
        return replace(self, certificate=certificate)

    def save(self, path: PathLike) -> None:
        """Write a `.pws` file, atomically."""
        from pwsurrogate.storage.pws_file import write_pws

        write_pws(self, path)

    def to_torch(self, *, outside: str = "nan", batch: int | None = None) -> "torch.nn.Module":
        """A module that follows `.to()`, `.double()` and autograd."""
        from pwsurrogate.export.torch_module import to_torch

        return to_torch(self, outside=outside, batch=batch)

    def to_numpy(self, path: PathLike, *, outside: str = "raise") -> None:
        """Write a Python file that imports NumPy alone and defines `predict(x)`."""
        from pwsurrogate.export.numpy_code import write_numpy

        write_numpy(self, path, outside=outside)

    def to_onnx(
        self,
        path: PathLike | None = None,
        *,
        outside: str = "nan",
        dtype: DTypeLike | None = None,
        batch: int | None = None,
    ) -> "onnx.ModelProto":
        """A graph of standard operators with a dynamic batch, written to `path` if given.

        From an ONNX source it has that source's tensor names, shapes and dtype. Otherwise it maps
        `x` to `y`, in float32 unless `dtype` says otherwise.
        """
        from pwsurrogate.export.onnx.graph import to_onnx

        return to_onnx(self, path, outside=outside, dtype=dtype, batch=batch)

    def to_c(
        self,
        path: PathLike,
        *,
        name: str = "predict",
        dtype: DTypeLike = "float64",
        outside: str = "nan",
        derivatives: int = 0,
        compact: bool = False,
        header: bool = False,
    ) -> None:
        """Write one C99 file that defines `name(x, y)` and a batch form, with no allocation."""
        from pwsurrogate.export.c.code import write_c

        write_c(
            self,
            path,
            name=name,
            dtype=dtype,
            outside=outside,
            derivatives=derivatives,
            compact=compact,
            header=header,
        )

    def to_casadi(
        self, name: str = "surrogate", *, outside: str = "extrapolate"
    ) -> "casadi.Function":
        """A function from a column of inputs to a column of outputs, with exact derivatives."""
        from pwsurrogate.export.casadi.function import to_casadi

        return to_casadi(self, name, outside=outside)

    def minimize(self, output: int | str | None = None) -> "Optimum":
        """The global minimum of one output, which must be named where there are several."""
        from pwsurrogate.optimum.of_surrogate import optimize

        return optimize(self, output, sense="min")

    def maximize(self, output: int | str | None = None) -> "Optimum":
        """The global maximum of one output, which must be named where there are several."""
        from pwsurrogate.optimum.of_surrogate import optimize

        return optimize(self, output, sense="max")

    def bounds(self, box: DomainLike | None = None) -> tuple[Floats, Floats]:
        """`(low, high)` arrays that enclose each output of the surrogate over a sub-box."""
        from pwsurrogate.optimum.bounds import output_bounds

        return output_bounds(self, box)

    def plot(
        self,
        model: Any = None,
        *,
        output: int | str = 0,
        inputs: tuple[int | str, ...] | None = None,
        at: ArrayLike | None = None,
    ) -> "Figure":
        """The cells, the surface and the error of one output.

        Beyond two free inputs this is the slice along `inputs` through the point `at`. With
        `model` the error is drawn point by point; without, as each cell's largest measured error.
        """
        from pwsurrogate.reporting.plots import plot

        return plot(self, model, output=output, inputs=inputs, at=at)

    def to_html(self, path: PathLike, model: Any = None) -> None:
        """Write a self-contained report. `model` is as for `plot`."""
        from pwsurrogate.reporting.page import write_page

        write_page(self, path, model)

    def __repr__(self) -> str:
        from pwsurrogate.reporting.text import summary

        return summary(self)

    def _repr_html_(self) -> str:
        from pwsurrogate.reporting.page import notebook_card

        return notebook_card(self)


@pickled_by_name
def load(path: PathLike) -> Surrogate:
    """Read a `.pws` file. No code in it is ever run."""
    from pwsurrogate.storage.pws_file import read_pws

    stored = read_pws(path)
    return Surrogate(*(getattr(stored, field.name) for field in fields(stored)))


register_with_gurobi_ml()
