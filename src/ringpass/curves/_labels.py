"""Axes, and the labels of pandas and xarray objects. Neither package is a dependency."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from .._common._arguments import as_count, check_choice
from .._common._extras import is_a

_PACKAGES = {"Series": "pandas", "DataFrame": "pandas", "DataArray": "xarray"}
_NAMES = "kind", "name", "along", "dims", "stacked"


def is_lazy(value: Any) -> bool:
    return is_a(value, "dask.array", "Array")


def axis_index(y: Any, ndim: int, axis: Any) -> int:
    """The position of an axis of `y`, which a DataArray may give by name."""
    if isinstance(axis, str) and hasattr(y, "dims"):
        if axis not in y.dims:
            raise ValueError(f"axis is {axis!r}, but y has the dimensions {y.dims}")
        return int(y.dims.index(axis))
    index = as_count("axis", axis, -(2**63))
    if not -ndim <= index < ndim:
        raise ValueError(f"axis is {index}, but y has {ndim} dimension{'s' * (ndim != 1)}")
    return index % ndim


def series_name(index: Sequence[int], axis: int) -> str:
    """Spell one series of a batch, as in ``y[:, 2]``."""
    parts = [str(i) for i in index]
    if axis < len(parts):
        parts.insert(axis, ":")
    return f"y[{', '.join(parts)}]" if parts else "y"


@dataclass(frozen=True)
class Labels:
    """What `y` was called, apart from the positions along its axis."""

    kind: str | None = None
    name: Any = None
    along: Any = None  # the name of the axis that was fitted
    dims: tuple[Any, ...] = ()  # the other axes of a DataArray, or the names of a frame's levels
    coords: dict[Any, Any] = field(default_factory=dict)  # name: (dims, values, attributes)
    attrs: dict[Any, Any] = field(default_factory=dict)
    stacked: tuple[Any, ...] = ()  # each dimension that has a MultiIndex, with its levels

    @classmethod
    def of(cls, y: Any, axis: int) -> Labels:
        if is_a(y, "pandas", "Series"):
            return cls("Series", y.name, y.index.name)
        if is_a(y, "pandas", "DataFrame"):
            series = y.axes[1 - axis]
            return cls(
                "DataFrame", None, y.axes[axis].name, tuple(series.names), {0: ((), series, {})}
            )
        if not is_a(y, "xarray", "DataArray"):
            return cls()
        along = y.dims[axis]
        stacked = {d: tuple(i.names) for d, i in y.indexes.items() if d in y.dims and i.nlevels > 1}
        stacked.pop(along, None)
        coords = {
            name: (coord.dims, np.array(coord), dict(coord.attrs))
            for name, coord in y.coords.items()
            if along not in coord.dims and name not in stacked
        }
        dims = tuple(dim for dim in y.dims if dim != along)
        return cls("DataArray", y.name, along, dims, coords, dict(y.attrs), tuple(stacked.items()))

    def _package(self) -> Any:
        """A curve that is loaded where the package is missing gives plain arrays."""
        name = _PACKAGES.get(self.kind or "")
        return import_module(name) if name and (name in sys.modules or find_spec(name)) else None

    def _series(self, pandas: Any) -> Any:
        labels = self.coords[0][1]
        if len(self.dims) > 1 and isinstance(labels, np.ndarray):
            return pandas.MultiIndex.from_tuples(labels, names=self.dims)
        return pandas.Index(labels, name=self.dims[0]) if isinstance(labels, np.ndarray) else labels

    def _restacked(self, array: Any) -> Any:
        return array.set_index({d: list(levels) for d, levels in self.stacked})

    def per_series(self, values: Any, name: Any) -> Any:
        """Label an array with one value for each series."""
        package = self._package()
        if package and self.kind == "DataArray":
            return self._restacked(package.DataArray(values, self.coords, self.dims, name))
        if package and self.kind == "DataFrame":
            return package.Series(values, self._series(package), name=name)
        return values

    def at(self, values: Any, x: Any, axis: int, draws: int = 0, attrs: bool = True) -> Any:
        """Label an array with axes of draws first, and the axes of `x` at `axis` of the rest."""
        package, rank = self._package(), np.ndim(x)
        if not package or not values.ndim:
            return values
        if self.kind == "DataArray":
            coords = dict(self.coords)
            if is_a(x, "xarray", "DataArray") and not set(x.dims) & set(self.dims):
                own = list(x.dims)
                coords |= {name: c.variable for name, c in x.coords.items() if name not in coords}
            else:
                own = _numbered(self.along, rank)
                if rank <= 1:
                    plain = x.array if is_a(x, "pandas", "Series") else getattr(x, "values", x)
                    coords[self.along] = (own, x if is_a(x, "pandas", "Index") else plain)
            dims = [*_numbered("draw", draws), *self.dims[:axis], *own, *self.dims[axis:]]
            array = package.DataArray(
                values, coords, dims, self.name, self.attrs if attrs else None
            )
            return self._restacked(array)
        if draws or rank > 1:
            return values
        if rank == 0:
            return self.per_series(values, x)
        # A column keeps its index, so that the result lines up with its table.
        index = x.index if is_a(x, "pandas", "Series") else package.Index(x)
        if index.name is None and not is_a(x, "pandas", "Series"):
            index = index.rename(self.along)
        if self.kind == "Series":
            return package.Series(values, index, name=self.name)
        axes = index, self._series(package)
        return package.DataFrame(values, axes[axis], axes[1 - axis])

    def to_json(self) -> dict[str, Any]:
        """Labels other than numbers, strings, datetime64 and tuples of them become strings."""
        coords = [
            [_plain(name), _plain(dims), _array_to_json(np.asarray(values)), _plain(attrs)]
            for name, (dims, values, attrs) in self.coords.items()
        ]
        names = {key: _plain(getattr(self, key)) for key in _NAMES}
        return {**names, "coords": coords, "attrs": _plain(self.attrs)}

    @classmethod
    def from_json(cls, stored: dict[str, Any], batch: tuple[int, ...]) -> Labels:
        check_choice("the kind of labels", stored["kind"], (None, *_PACKAGES))
        coords = {
            _tupled(name): (_tupled(dims), _array_from_json(*values), dict(attrs))
            for name, dims, values, attrs in stored["coords"]
        }
        names = {key: _tupled(stored[key]) for key in _NAMES}
        labels = cls(**names, coords=coords, attrs=dict(stored["attrs"]))
        if labels.kind == "DataArray":
            sizes = dict(zip(labels.dims, batch, strict=True))
            fitting = all(v.shape == tuple(sizes[d] for d in on) for on, v, _ in coords.values())
        else:
            fitting = labels.kind is None or batch == (coords[0][1].shape if coords else ())
        if not fitting:
            raise ValueError(f"its labels are not those of series of shape {batch}")
        return labels


def _numbered(name: Any, count: int) -> list[Any]:
    return [name] if count == 1 else [f"{name}_{i}" for i in range(count)]


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _tupled(value: Any) -> Any:
    return tuple(map(_tupled, value)) if isinstance(value, list) else value


def _array_to_json(array: np.ndarray[Any, Any]) -> list[Any]:
    items = array.astype(np.int64) if array.dtype.kind in "mM" else array
    dtype = (
        array.dtype.str if array.dtype.kind in "biufmM" else "U" if array.dtype.kind == "U" else "O"
    )
    return [dtype, list(array.shape), _plain(items.ravel())]


def _array_from_json(dtype: str, shape: list[int], items: list[Any]) -> np.ndarray[Any, Any]:
    if dtype == "O":
        return np.fromiter(map(_tupled, items), object).reshape(shape)
    if dtype != "U" and np.dtype(dtype).kind not in "biufmM":
        raise ValueError(f"its labels have the unknown type {dtype!r}")
    return np.array(items, dtype).reshape(shape)
