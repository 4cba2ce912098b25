"""How results print."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import numpy as np


def describe(value: Any) -> str:
    """A few values in full, and only the shape of more."""
    if isinstance(value, float | np.floating):
        return f"{value:.10g}"
    if isinstance(value, np.generic):
        return repr(value.item())
    if isinstance(value, np.ndarray) and value.ndim <= 1 and value.size <= 8:
        return np.array2string(value, precision=6, separator=", ", max_line_width=200)
    if hasattr(value, "shape"):
        kind = "sparse" if hasattr(value, "nnz") else "array"
        return f"<{' × '.join(map(str, value.shape))} {kind}>"
    if isinstance(value, list | tuple) and len(value) > 4:
        return f"<{len(value)} items>"
    return repr(value)


class Result:
    """Base of the frozen dataclasses; declare them with ``repr=False, eq=False``."""

    @classmethod
    def _of(cls, **fields: Any) -> Self:
        """Build without the frozen constructor, which is a sixth of the time of a tiny call."""
        result = object.__new__(cls)
        object.__setattr__(result, "__dict__", fields)
        return result

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        values = ((f.name, getattr(self, f.name)) for f in fields if not f.name.startswith("_"))
        shown = (f"{name}={describe(value)}" for name, value in values if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"
