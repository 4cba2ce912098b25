"""`fit_periodic`: its arguments, and the way of many series through the estimation."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._common._arguments import as_flag, as_number, as_workers, check_choice
from .._common._arrays import FloatArray, as_observations, first_true, place
from .._common._errors import ConvergenceWarning, warn
from .._common._extras import is_a
from ._blocks import by_blocks
from ._cycle import Cycle, read_positions
from ._estimation import Settings, Status, fit_rows
from ._families import FAMILIES
from ._folded import Design
from ._knots import Knots
from ._labels import Labels, axis_index, is_lazy, series_name
from ._spline import PeriodicSpline
from ._table import Table, width_of
from ._whittaker import as_order

_VALUES_A_BLOCK = 1 << 17
_MOST_SERIES_A_BLOCK = 256
_CUTOFFS = 1e-12, 1e12  # over the period


def fit_periodic(
    x: Any,
    y: Any,
    period: Any,
    *,
    sigma: Any = None,
    cutoff: Any = None,
    order: int = 2,
    correlation: float | None = None,
    family: str = "gaussian",
    trials: Any = None,
    shared: bool = False,
    axis: int | str = 0,
    absolute_sigma: bool = False,
    workers: int = 1,
) -> PeriodicSpline:
    """Fit a smooth periodic curve, with its uncertainty, to observations at any positions.

    The curve is a periodic smoothing spline with a knot at each observed phase. After sorting, the
    cost is linear in the observations.

    Parameters
    ----------
    x : array_like of shape (n,)
        Numbers or datetimes, in any order and over any number of periods. Ties are allowed. NaN,
        NaT or a mask leaves an observation out.
    y : array_like, with n values along `axis`
        Each index of the other axes is a separate series. NaN or a mask marks a gap. A pandas or
        xarray object gives labelled results, and a Dask array lazy ones.
    period : float, timedelta, "year" or "day"
        A number if `x` holds numbers. Years and days are those of the calendar and the clock, in
        the time zone of `x`.
    sigma : float or array_like, optional
        The standard deviation of each observation, or for ``"student"`` its scale. It broadcasts
        against `y`, and a vector runs along `axis`. If left out, one is estimated for each series.
        Error bars that are clearly too small for the scatter are all widened by one factor, which
        is the result's `noise_scale`.
    cutoff : float or timedelta, optional
        The smoothness: a wave of this length keeps half its height, shorter ones are removed and
        longer ones kept. If left out, each series gets the one of greatest marginal likelihood.
    order : {1, 2, 3}
        The derivative that is penalised. 2 gives a cubic spline.
    correlation : float, optional
        The correlation between the noise of one observation and that of the next in `x`, before
        folding. If left out, it is estimated for each series. Pass 0 for independent noise.
    family : {"gaussian", "student", "binomial", "poisson"}
        The distribution of the observations. ``"student"`` has four degrees of freedom and resists
        outliers. The last two take counts, and their curve is a probability or a mean count.
    trials : int or array_like, optional
        For ``"binomial"``, what each count is out of; 1 by default. It broadcasts as `sigma` does.
    shared : bool
        Whether the series are coordinates of one curve, with one cutoff and one noise level.
    axis : int or str
        The axis of `y` that goes with `x`. For a DataArray it may be a name, and the default is
        the dimension of `x` if `x` is a DataArray too.
    absolute_sigma : bool
        True takes `sigma` as it is, whatever the scatter.
    workers : int
        Threads; -1 for every core.

    Returns
    -------
    ringpass.curves.PeriodicSpline

    Warns
    -----
    UserWarning
        Once, if some series have too few values for a curve. Their results are NaN.
    ConvergenceWarning
        If the iteration for a family other than ``"gaussian"`` did not settle.
    """
    check_choice("family", family, tuple(FAMILIES))
    order, shared, workers = as_order(order), as_flag("shared", shared), as_workers(workers)
    positions = read_positions(x)
    if positions.values.ndim != 1:
        raise ValueError(f"x must be one-dimensional, not of shape {positions.values.shape}")
    cycle = Cycle.of(period, positions)
    if cutoff is not None:
        cutoff = cycle.fraction("cutoff", cutoff)
        if not _CUTOFFS[0] <= cutoff <= _CUTOFFS[1]:
            raise ValueError(
                f"cutoff is {cutoff:.3g} periods; it must be from 1e-12 to 1e12 periods"
            )
    if correlation is not None and abs(correlation := as_number("correlation", correlation)) >= 1:
        raise ValueError(f"correlation must be above -1 and below 1, not {correlation:g}")
    if trials is not None and family != "binomial":
        raise ValueError(f"trials is for family='binomial', not {family!r}")
    if sigma is not None and not FAMILIES[family].has_scale:
        raise ValueError(
            f"sigma is not for family={family!r}, whose variance follows from its mean"
        )

    values = _as_array("y", y)
    axis = axis_index(y, values.ndim, axis)
    if axis == 0 and is_a(y, "xarray", "DataArray") and getattr(x, "dims", [None])[0] in y.dims:
        axis = axis_index(y, values.ndim, x.dims[0])
    if values.shape[axis] != len(positions.values):
        raise ValueError(
            f"x has {len(positions.values)} values, but y of shape {values.shape} has "
            f"{values.shape[axis]} along axis {axis}"
        )
    name, extra = ("sigma", sigma) if trials is None else ("trials", trials)
    arrays = [values] if extra is None else [values, _beside(name, extra, y, values.shape, axis)]
    arrays = [np.moveaxis(array, axis, -1) for array in arrays]

    noise_unknown = sigma is None and FAMILIES[family].has_scale
    absolute_sigma = as_flag("absolute_sigma", absolute_sigma)
    design = Design(positions.values, cycle.phases(positions)[0], order)
    settings = Settings(family, cutoff, correlation, noise_unknown, absolute_sigma, shared)
    job = _Job(design, settings, axis, workers)
    table = job.lazily(*arrays) if any(map(is_lazy, arrays)) else job.run(*arrays)
    labels = Labels.of(y, axis)
    knots = Knots(design.knots.phases, order)  # without the ring that the fit built on them
    return PeriodicSpline._of(table, knots, cycle, family, shared, axis, labels)


def _as_array(name: str, value: Any) -> Any:
    """Floats with NaN in the gaps, or a Dask array as it is."""
    if is_a(value, "xarray", "Dataset"):
        raise ValueError(f"{name} is a Dataset; pass one of its variables, or its to_dataarray()")
    data = value.data if is_a(value, "xarray", "DataArray") else value
    if not is_lazy(data):
        return as_observations(name, data)
    if np.isnan(data.shape).any():
        raise ValueError(f"{name} has chunks of unknown size; call its compute_chunk_sizes()")
    return data


def _beside(name: str, value: Any, y: Any, shape: tuple[int, ...], axis: int) -> Any:
    """An argument that describes the observations, in the shape of `y`."""
    if is_a(value, "xarray", "DataArray") and set(value.dims) <= set(getattr(y, "dims", ())):
        value = value.expand_dims([d for d in y.dims if d not in value.dims]).transpose(*y.dims)
    array = _as_array(name, value)
    along = array.reshape(-1, *(1,) * (len(shape) - 1 - axis)) if array.ndim == 1 else array
    try:
        return np.broadcast_to(along, shape)
    except ValueError:
        raise ValueError(
            f"{name} of shape {array.shape} does not broadcast to y of shape {shape}; a vector "
            f"runs along axis {axis}"
        ) from None


@dataclass(frozen=True)
class _Job:
    """Turns arrays of shape (..., n) into a table of shape (..., width)."""

    design: Design
    settings: Settings
    axis: int  # where the user had the last axis
    workers: int

    def run(self, y: Any, extra: Any = None, origin: Any = None) -> FloatArray:
        """`origin` is the index of a Dask chunk's first value."""
        batch, design = y.shape[:-1], self.design
        self._check(y, extra, origin)
        count = int(np.prod(batch))
        rows = [None if a is None else a.reshape(count, y.shape[-1]) for a in (y, extra)]

        def work(part: slice, workers: int) -> FloatArray:
            y, extra = (None if a is None else a[part].take(design.sorting, axis=1) for a in rows)
            assert y is not None
            return fit_rows(design, self.settings, y, extra, workers)

        block = min(_VALUES_A_BLOCK // (y.shape[-1] + 1) + 1, _MOST_SERIES_A_BLOCK)
        block = max(count, 1) if self.settings.shared else block
        table = by_blocks(work, count, width_of(design.knots), block, self.workers)
        self._warn(Table(table, design.knots)["status"].reshape(batch), origin is not None)
        return table.reshape(*batch, table.shape[1])

    def lazily(self, *arrays: Any) -> Any:
        """A series is never divided between tasks, nor are the coordinates of one curve."""
        dask = sys.modules["dask.array"]
        y = dask.asarray(arrays[0])
        if self.settings.shared:
            y = y.rechunk(-1)
        elif y.numblocks[-1] > 1:
            y = y.rechunk(("auto",) * (y.ndim - 1) + (-1,))
        others = [a.rechunk(y.chunks) if is_lazy(a) else _chunked_like(a, y) for a in arrays[1:]]
        chunks = (*y.chunks[:-1], (width_of(self.design.knots),))
        meta = np.empty((0,) * y.ndim)
        return dask.map_blocks(self._run_chunk, y, *others, chunks=chunks, meta=meta)

    def _run_chunk(self, *chunks: Any, block_info: Any = None) -> FloatArray:
        origin = [start for start, _ in block_info[0]["array-location"]]
        names = "y", "trials" if self.settings.family == "binomial" else "sigma"
        y, *extra = map(as_observations, names, chunks)
        return self.run(y, extra[0] if extra else None, origin)

    def _check(self, y: Any, extra: Any, origin: Any) -> None:
        def refuse(bad: Any, rule: str, name: str | None = None) -> None:
            if not bad.any():
                return
            index = first_true(bad)
            *others, along = np.add(index, origin or 0)
            at = place("y", [*others[: self.axis], along, *others[self.axis :]])
            subject = f"{name} is {extra[index]:g} at {at}" if name else f"{at} is {y[index]:g}"
            raise ValueError(f"{subject}; {rule}")

        family, seen = self.settings.family, ~np.isnan(y)
        refuse(np.isinf(y), "an observation must be finite, or NaN if it is missing")
        if family in ("binomial", "poisson"):
            refuse(seen & ~_is_count(y), f"family={family!r} takes counts: whole and not negative")
        if extra is not None and family == "binomial":
            refuse(seen & ~_is_count(extra), "it must be whole and not negative", "trials")
        elif extra is not None:
            refuse(
                seen & ~((extra > 0) & (extra < np.inf)), "it must be positive and finite", "sigma"
            )
        if family == "binomial":
            refuse(
                y > (1 if extra is None else extra), "a count cannot exceed trials, 1 by default"
            )

    def _warn(self, status: FloatArray, lazy: bool) -> None:
        """Every chunk of a lazy fit gives the same words, which Python then shows once."""

        def which(bad: Any) -> str:
            first = series_name(first_true(bad), self.axis)
            if lazy or bad.sum() == 1:
                return "some series of y" if lazy else first
            return f"{bad.sum()} of {bad.size} series, first {first}"

        if (failed := status >= Status.TOO_FEW).any():
            needs = (
                f"at least {self.settings.fewest} values" if self.settings.fewest > 1 else "a value"
            )
            needs += ", at two phases or more" * (self.settings.cutoff is None)
            needs += {
                "binomial": ", with a success and a failure among them",
                "poisson": ", not all of them zero",
            }.get(self.settings.family, "")
            warn(
                f"too few values in {which(failed)}, so NaN is given: a curve needs {needs}",
                UserWarning,
            )
        if (unsettled := status == Status.UNSETTLED).any():
            warn(
                f"the fit did not settle for {which(unsettled)}; try a larger cutoff",
                ConvergenceWarning,
            )


def _is_count(values: FloatArray) -> Any:
    return (values >= 0) & (values < np.inf) & (values == np.rint(values))


def _chunked_like(array: FloatArray, y: Any) -> Any:
    """Without writing out the axes along which `array` is broadcast."""
    dask = sys.modules["dask.array"]
    core = array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]
    chunks = tuple(c if stride else -1 for c, stride in zip(y.chunks, array.strides, strict=True))
    return dask.broadcast_to(dask.from_array(core, chunks), y.shape, y.chunks)
