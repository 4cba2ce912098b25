"""The forms in which users hand over arrays. Each must give the values of a clean array.

The wheels' own tests use this module, and have neither xarray nor matplotlib.
"""

import warnings
from importlib import import_module

import numpy as np
import pandas as pd
from scipy import sparse


def _read_only(array, _):
    array = array.copy()
    array.flags.writeable = False
    return array


def _memory_mapped(array, folder):
    path = folder / f"mapped{len(list(folder.iterdir()))}.npy"
    np.save(path, array)
    return np.load(path, mmap_mode="r")


def _unaligned(array, _):
    shifted = np.zeros(array.nbytes + 1, np.uint8)[1:].view(np.float64).reshape(array.shape)
    shifted[...] = array
    return shifted


def _zero_strides(array, _):
    """Broadcast every axis along which the values repeat."""
    core = array
    for axis in range(array.ndim):
        first = core.take([0], axis)
        if np.array_equal(np.broadcast_to(first, core.shape), core, equal_nan=True):
            core = first
    return np.broadcast_to(core, array.shape)


def _narrowed(dtype):
    """That type if it holds the values exactly."""

    def convert(array, _):
        with np.errstate(all="ignore"):
            narrow = array.astype(dtype)
        return narrow if np.array_equal(narrow, array, equal_nan=True) else array

    return convert


def _masked(array, _):
    """A mask for each NaN, over a value that must not be read."""
    return np.ma.array(np.where(np.isnan(array), 77.0, array), mask=np.isnan(array))


def _matrix(array, _):
    with warnings.catch_warnings(action="ignore"):
        return np.matrix(array) if array.ndim == 2 else array


def _pandas(array, _):
    """With an index that must not be taken for the positions."""
    kind = {1: pd.Series, 2: pd.DataFrame}.get(array.ndim)
    return kind(array, range(len(array), 0, -1)) if kind else array


def _nullable(array, _):
    table = _pandas(array, _)
    return table if table is array else table.astype("Float64").convert_dtypes()


# name -> function(float64 array, scratch folder). Use values that float32 holds exactly.
FORMS = {
    "fortran": lambda array, _: np.asfortranarray(array),
    "negative strides": lambda array, _: np.flip(np.flip(array).copy()),
    "gapped strides": lambda array, _: np.stack([array, array], axis=-1)[..., 0],
    "zero strides": _zero_strides,
    "read-only": _read_only,
    "memory-mapped": _memory_mapped,
    "unaligned": _unaligned,
    "big-endian": lambda array, _: array.astype(">f8"),
    "list": lambda array, _: array.tolist(),
    "pandas": _pandas,
    "float32": lambda array, _: array.astype(np.float32),
}

# Beside those: forms that change the type of the items, or how the array indexes and multiplies.
ALL_FORMS = FORMS | {
    "float16": _narrowed(np.float16),
    "long double": _narrowed(np.longdouble),
    "int64": _narrowed(np.int64),
    "int8": _narrowed(np.int8),
    "uint8": _narrowed(np.uint8),
    "bool": _narrowed(bool),
    "object": lambda array, _: array.astype(object),
    "masked": _masked,
    "matrix": _matrix,
    "nullable": _nullable,
    "xarray": lambda array, _: import_module("xarray").DataArray(array),
}

# Forms that are no dense array of real numbers. name -> function(float64 array).
REFUSED = {
    "complex": lambda array: array + 1j,
    "complex objects": lambda array: (array + 1j).astype(object),
    "strings": lambda array: array.astype(str),
    "ragged": lambda array: [array.tolist(), [[1.0], [1.0, 2.0]]],
    "sparse": lambda array: sparse.csr_array(array.reshape(-1, array.shape[-1])),
}


def drawn(ax):
    """The points of a plot."""
    shapes = [line.get_xydata() for line in ax.lines]
    shapes += [area.get_paths()[0].vertices for area in ax.collections]
    import_module("matplotlib.pyplot").close(ax.figure)
    return shapes
