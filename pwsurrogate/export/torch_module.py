"""A surrogate as a torch module, and as a `.pt2` file.

The module's work does not depend on its data, so `torch.compile`, `torch.export` and `vmap` take
it whole.
"""

from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from pwsurrogate.base.errors import InputError
from pwsurrogate.base.extras import require
from pwsurrogate.base.files import PathLike, replacing
from pwsurrogate.base.pickles import pickled_by_name
from pwsurrogate.core.box import Box
from pwsurrogate.core.horner import horner, horner_scheme
from pwsurrogate.core.piecewise import Piecewise
from pwsurrogate.evaluation.outside import check_outside, outside_error
from pwsurrogate.export.precision import DTYPES, choose_precision, float_dtype
from pwsurrogate.export.tables import make_tables, routing_for

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", extra="torch", purpose="a torch export")

MAX_TILES = 2**16
FLOATS = DTYPES[".pt2"]


@pickled_by_name
class SurrogateModule(torch.nn.Module):
    """(..., inputs) to (..., outputs), in the wider of the module's dtype and the points'.

    It has no parameters and no state. A cast fills the buffers afresh from float64 originals, so
    `.double()` has every digit. They are never narrower than float32, and stay float64 where
    float32 cannot hold the surrogate.
    """

    def __init__(self, s: Piecewise, outside: str) -> None:
        super().__init__()
        check_outside(outside)
        routing = routing_for(s, outside, MAX_TILES)
        self.outside, self.domain = outside, s.domain
        self.n_inputs, self.n_outputs, self.n_leaves = s.n_inputs, s.n_outputs, s.n_leaves
        self._free = s.domain.free.tolist()
        self._side, self._tile_scale, self._levels = (
            routing.side,
            routing.tile_scale,
            routing.levels,
        )
        self._scheme = horner_scheme(s.tree.dimension, s.degree)

        precisions = {name: choose_precision(s, name, name) for name in FLOATS}
        self._arithmetic = {
            getattr(torch, k): getattr(torch, v.arithmetic) for k, v in precisions.items()
        }
        self._doubts = {getattr(torch, k): v for k, v in precisions.items() if v.warning}
        tables = asdict(make_tables(s, routing, outside, "float64", "float64"))
        # With the points along the last axis, every operation runs over contiguous memory.
        for name in ("planes", "centres", "coefficients"):
            tables[name] = np.moveaxis(tables[name], 0, -1)
        self._originals = {name: torch.tensor(table.copy()) for name, table in tables.items()}
        for name, table in self._originals.items():
            self.register_buffer(name, table.clone(), persistent=False)
        self._indices = {
            "node_starts": torch.tensor(routing.starts),
            "node_children": torch.tensor(routing.children.ravel()),
        }
        for name, table in self._indices.items():
            self.register_buffer(name, table, persistent=False)
        self._dtype = torch.float64
        self.to(torch.get_default_dtype())

    def _apply(self, fn: Callable[..., Any], recurse: bool = True) -> "SurrogateModule":
        """Every cast and move comes through here."""
        probe = fn(torch.empty(0, dtype=self._dtype, device=self.get_buffer("planes").device))
        if probe.dtype not in self._arithmetic:
            raise InputError(f"the module's dtype must be one of {FLOATS}, not {probe.dtype}")
        self._dtype, arithmetic = probe.dtype, self._arithmetic[probe.dtype]
        largest = torch.finfo(arithmetic).max
        for name, table in self._originals.items():
            saturated = torch.where(table.isinf(), table, table.clamp(-largest, largest))
            setattr(self, name, saturated.to(probe.device, arithmetic))
        for name, table in self._indices.items():
            setattr(self, name, table.to(probe.device, copy=True))
        return self

    def extra_repr(self) -> str:
        return (
            f"inputs={self.n_inputs}, outputs={self.n_outputs}, leaves={self.n_leaves}, "
            f"outside={self.outside!r}"
        )

    def forward(self, x: "torch.Tensor") -> "torch.Tensor":
        if x.dim() == 0 or x.shape[-1] != self.n_inputs or x.is_complex():
            raise InputError(
                f"x has shape {tuple(x.shape)} and type {x.dtype}; "
                f"give real points of shape (..., {self.n_inputs})"
            )
        dtype = torch.promote_types(x.dtype, self._dtype)
        if not torch.compiler.is_compiling():
            self.warn_once(x.dtype if x.is_floating_point() else dtype)
        tables = self._tables(self._arithmetic[dtype], x.device)
        rows = x.reshape(-1, self.n_inputs).to(tables["planes"].dtype).t().contiguous().unbind()
        accepted = _within(rows[0], tables["accepted"][:, 0], x.dtype)
        for i in range(1, self.n_inputs):
            accepted = accepted & _within(rows[i], tables["accepted"][:, i], x.dtype)
        if self.outside == "raise" and torch.compiler.is_compiling():
            torch._assert_async(accepted.all(), "a point is outside the surrogate's domain")
        elif self.outside == "raise":
            _Refusal.apply(accepted, x.detach().reshape(-1, self.n_inputs), self.domain)

        u = [self._to_unit(rows[i], j, tables, x.dtype) for j, i in enumerate(self._free)]
        leaf = self._find_leaf([row.detach() for row in u], accepted, tables["planes"])
        w = [row - tables["centres"][j].index_select(0, leaf) for j, row in enumerate(u)]
        leaves = leaf.long().expand(self.n_outputs, -1)
        y = horner(
            self._scheme,
            lambda term: tables["coefficients"][term].gather(1, leaves),
            lambda a, j, b: torch.addcmul(b, a, w[j]),
        )
        if len(self._scheme) == 1:  # constant leaves: a zero gradient, rather than none
            y = y + torch.where(torch.zeros_like(accepted), rows[0], 0.0)
        y = torch.where(accepted, y, torch.nan)
        return y.t().to(dtype).contiguous().reshape(*x.shape[:-1], self.n_outputs)

    def warn_once(self, dtype: "torch.dtype") -> None:
        """Said at first use, since a new module is often cast to float64 straight away."""
        if dtype in self._doubts:
            self._doubts.pop(dtype).warn()

    def _tables(self, dtype: "torch.dtype", device: "torch.device") -> dict[str, Any]:
        """The buffers, unless float64 is needed where they have less."""
        if dtype in (torch.float32, self._arithmetic[self._dtype]):
            return {name: getattr(self, name) for name in self._originals}
        return {name: table.to(device) for name, table in self._originals.items()}

    def _to_unit(self, x: Any, j: int, tables: dict[str, Any], given: "torch.dtype") -> Any:
        u = (x - tables["centre"][j]) / tables["radius"][j]
        clamped = u.detach().clamp(tables["unit"][0, j], tables["unit"][1, j])
        # The clamped value with the slope of u: a bound that rounds outward keeps its gradient.
        moved = clamped + (u - u.detach())
        if self.outside in ("raise", "nan"):
            return moved
        inside = _within(x, tables["inside"][:, j], given)
        return torch.where(inside, moved, clamped if self.outside == "clip" else u)

    def _find_leaf(self, u: list[Any], accepted: Any, planes: Any) -> Any:
        starts, children = self.get_buffer("node_starts"), self.get_buffer("node_children")
        tile = torch.zeros_like(accepted, dtype=torch.int32)
        for row in u if self._side > 1 else []:
            along = ((row + 1) * self._tile_scale).int().clamp(0, self._side - 1)  # NaN too
            tile = torch.add(along, tile, alpha=self._side)
        node = starts.index_select(0, tile)
        for _ in range(self._levels):
            products = [planes[j].index_select(0, node) * row for j, row in enumerate(u)]
            height = sum(products[1:], products[0]) if u else 0.0
            right = planes[-1].index_select(0, node) < height
            node = children.index_select(0, torch.add(right.int(), node, alpha=2))
        return node


def _within(x: Any, bounds: Any, given: "torch.dtype") -> Any:
    low, high = bounds[0], bounds[1]
    if given in (torch.float16, torch.bfloat16):  # a bound rounded to these is inside too
        rounded = bounds.to(given).to(bounds.dtype)
        rounded = torch.where(rounded.isfinite(), rounded, bounds)
        low, high = torch.minimum(low, rounded[0]), torch.maximum(high, rounded[1])
    return (x >= low) & (x <= high)


class _Refusal(torch.autograd.Function):
    """Raises for a point that is not accepted. As a Function it can see the data under `vmap`."""

    @staticmethod
    def forward(accepted: Any, x: Any, domain: Box) -> Any:
        if not accepted.is_meta and not accepted.all():
            raise outside_error(domain, np.array(x.tolist()).reshape(-1, len(domain)))
        return accepted.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, axes: Any, accepted: Any, x: Any, domain: Box) -> Any:
        return _Refusal.apply(accepted, x.movedim(axes[1], 0), domain), axes[0]


def to_torch(s: Piecewise, *, outside: str = "nan", batch: int | None = None) -> "torch.nn.Module":
    return SurrogateModule(s, outside).eval()


def write_program(
    s: Piecewise, path: PathLike, *, outside: str = "nan", dtype: DTypeLike = "float32"
) -> None:
    """Write an `ExportedProgram` from (n, inputs) to (n, outputs), which needs torch alone."""
    kind = getattr(torch, float_dtype(dtype, ".pt2"))
    module = SurrogateModule(s, outside).eval().to(kind)
    module.warn_once(kind)
    example = torch.tensor(np.array([s.domain.low, s.domain.high]), dtype=kind)
    program = torch.export.export(module, (example,), dynamic_shapes=({0: torch.export.Dim("n")},))
    with replacing(path) as scratch, scratch.open("wb") as file:
        torch.export.save(program, file)
