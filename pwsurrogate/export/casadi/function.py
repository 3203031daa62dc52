"""A surrogate as a `casadi.Function`, made of CasADi's own parts alone.

So it needs no compiler and no file, and CasADi can save it, pickle it and generate C from it.
"""

import warnings
from typing import TYPE_CHECKING

from pwsurrogate.base.errors import InputError, SurrogateWarning
from pwsurrogate.base.extras import require
from pwsurrogate.core.piecewise import Piecewise
from pwsurrogate.evaluation.outside import check_outside

if TYPE_CHECKING:
    import casadi


def to_casadi(
    s: Piecewise, name: str = "surrogate", *, outside: str = "extrapolate"
) -> "casadi.Function":
    check_outside(outside)
    library = require("casadi", extra="casadi", purpose="to_casadi()")
    if not (isinstance(name, str) and name.isascii() and library.Function.check_name(name)):
        raise InputError(
            f"CasADi does not take the name {name!r}; start with a letter, go on with letters, "
            "digits and single underscores, and avoid 'jac', 'hess' and 'null'"
        )
    if not s.smooth and s.n_leaves > 1:
        warnings.warn(
            "this surrogate jumps at its cuts, where a solver that follows the gradient may stall; "
            "compile it with smooth=True",
            SurrogateWarning,
            stacklevel=3,
        )
    from pwsurrogate.export.casadi.derivatives import with_derivatives

    return with_derivatives(s, name, outside)
