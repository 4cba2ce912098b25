"""A fitted periodic curve, with its band and its data."""

from __future__ import annotations

import calendar
import math
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from numpy.typing import ArrayLike

from .._common._arguments import check_choice
from .._common._arrays import FloatArray, as_observations
from ..curves import PeriodicSpline
from ._track import Track, new_axes

_POINTS = 1000
_DOTS: dict[str, Any] = {
    "color": "0.6",
    "markersize": 3,
    "linestyle": "",
    "marker": ".",
    "zorder": 1,
}
_TIME_UNITS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


def curve(
    fit: PeriodicSpline,
    x: Any = None,
    y: ArrayLike | None = None,
    *,
    level: float = 0.95,
    series: int | tuple[int, ...] | None = None,
    layout: Literal["line", "circle"] | None = None,
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one period of a curve from `fit_periodic`, inside its band and over its folded data.

    A shared curve of two coordinates is drawn as an outline in the plane.

    Parameters
    ----------
    fit : ringpass.curves.PeriodicSpline
    x, y : array_like, optional
        Observations to draw as dots, as `fit_periodic` takes them. For a binomial curve, `y` is
        the counts over their trials. An outline needs only `y`.
    level : float
        The probability that the band holds the curve at each position.
    series : int or tuple of int, optional
        The position of the series to draw, if there are several.
    layout : {"line", "circle"}, optional
        As in `marginals`.
    label : str, optional
        Name of the curve in a legend.
    color : colour, optional
        Of the curve and the band.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default. Several curves can share it.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(fit, PeriodicSpline):
        raise ValueError(f"fit must come from fit_periodic; for a {type(fit).__name__} use band")
    check_choice("layout", layout, ("line", "circle", None))
    outline = fit._shared and fit._batch == (2,) and series is None and layout is None
    index = (slice(None),) if outline else _index(series, fit._batch)
    phases = np.arange(_POINTS) / _POINTS
    values, lower, upper = fit._profile(index, phases, level)
    dots = None if y is None else _series_of(y, fit, index)
    if outline:
        ax = _outline(values, (upper - lower) / 2, dots, label, color, ax)
    else:
        length, ticks, name = _horizontal(fit)
        track = Track(_POINTS, length * phases, layout, ax)
        ax = track.ax
        if (x is None) != (dots is None):
            raise ValueError("x and y go together; give both to draw the observations")
        if dots is not None:
            folded = fit._phases(x)[0]
            if folded.shape != dots.shape:
                raise ValueError(
                    f"x has shape {folded.shape}, but y has {len(dots)} values a series"
                )
            ax.plot(track.place(length * folded), dots, **_DOTS)
        at = track.place(length * np.append(phases, 1))
        (line,) = ax.plot(at, _closed(values), color=color, label=label)
        shade: dict[str, Any] = {"color": line.get_color(), "alpha": 0.3, "linewidth": 0}
        ax.fill_between(at, _closed(lower), _closed(upper), **shade)
        track.label_what_is_drawn(ticks)
        if not track.circle:
            ax.set_xlabel(name)
    if label is not None:
        ax.legend(frameon=False)
    return ax


def _index(series: Any, batch: tuple[int, ...]) -> tuple[Any, ...]:
    if series is None and math.prod(batch) == 1:
        return (0,) * len(batch)
    index = series if isinstance(series, tuple) else (series,)
    if len(index) != len(batch) or not all(
        isinstance(i, int | np.integer) and -size <= i < size
        for i, size in zip(index, batch, strict=True)
    ):
        raise ValueError(f"series must be a position among series of shape {batch}, not {series!r}")
    return index


def _series_of(y: Any, fit: PeriodicSpline, index: tuple[Any, ...]) -> Any:
    """From all that was fitted, or from the one series alone."""
    array, axis = (
        y if hasattr(y, "dask") or hasattr(y, "dims") else as_observations("y", y),
        fit._axis,
    )
    if array.ndim == 1 and index != (slice(None),):
        return as_observations("y", array)
    if array.ndim <= axis or array.shape[:axis] + array.shape[axis + 1 :] != fit._batch:
        raise ValueError(f"y of shape {array.shape} does not hold series of shape {fit._batch}")
    chosen = as_observations("y", array[(*index[:axis], slice(None), *index[axis:])])
    return chosen if axis else chosen.T


def _horizontal(fit: PeriodicSpline) -> tuple[float, dict[float, str] | None, str]:
    """The length of the period on the axis, the ticks and the label."""
    kind, length = fit._cycle.kind, fit._cycle.length
    if kind == "year":
        starts = np.arange("1970", "1971", dtype="M8[M]").astype("M8[D]").astype(int).tolist()
        return 365, dict(zip(starts, calendar.month_abbr[1:], strict=True)), ""
    if kind == "day":
        return 24, {hour: f"{hour:02}:00" for hour in range(0, 24, 3)}, ""
    if kind == "number":
        return length, None, f"x modulo {length:.6g}"
    unit = next((name for name, size in _TIME_UNITS.items() if length >= 2 * size), "seconds")
    return length / _TIME_UNITS[unit], None, f"{unit} into the period"


def _closed(values: FloatArray) -> FloatArray:
    return np.concatenate([values, values[..., :1]], axis=-1)


def _outline(
    points: FloatArray, reach: FloatArray, dots: Any, label: Any, color: Any, ax: Axes | None
) -> Axes:
    """The band is the interval across the outline."""
    ax = new_axes() if ax is None else ax
    if dots is not None:
        ax.plot(*dots, **_DOTS)
    (line,) = ax.plot(*_closed(points), color=color, label=label)
    heading = np.arctan2(*(np.roll(points, -1, axis=1) - np.roll(points, 1, axis=1))[::-1])
    normal = np.array([-np.sin(heading), np.cos(heading)])
    across = normal * np.hypot(*(normal * reach))
    rims = np.hstack([_closed(points + across), _closed(points - across)[:, ::-1]])
    ax.add_collection(PolyCollection([rims.T], color=line.get_color(), alpha=0.3, linewidth=0))
    ax.set_aspect("equal")
    ax.autoscale_view()
    return ax
