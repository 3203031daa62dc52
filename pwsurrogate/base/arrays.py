"""Array types, and read-only copies for immutable records."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def frozen(values: ArrayLike, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """A contiguous copy that cannot be written to."""
    array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


class FrozenArrays:
    """Base of frozen dataclasses whose arrays stay read-only, also after pickling."""

    def _freeze(self, *names: str, dtype: DTypeLike = np.float64) -> None:
        for name in names:
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, frozen(values, dtype))

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, which freezes and checks again and leaves caches behind.
        fields = self.__dataclass_fields__  # type: ignore[attr-defined]
        return type(self), tuple(getattr(self, name) for name in fields)
