"""Discrete marginals and Gaussian bands."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from .._common._arguments import as_count, as_number
from .._common._arrays import FloatArray, as_finite, as_nonnegative, as_observations
from ._track import Track

_MOST_STACKED_STATES = 10


def marginals(
    result: Any,
    x: ArrayLike | None = None,
    *,
    layout: Literal["line", "circle"] | None = None,
    labels: Sequence[str] | None = None,
    colors: Sequence[Any] | None = None,
    ticks: Mapping[float, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the probability of each state along one ring.

    Up to ten states are stacked; more are drawn as a heat map. Rings of more than 4,000 nodes are
    averaged over 4,000 stretches.

    Parameters
    ----------
    result : result or array_like, shape (n, D)
        Probabilities, or a result with ``marginals`` or ``beliefs``.
    x : array_like, shape (n,), optional
        Increasing positions of the nodes; ``0 … n-1`` by default.
    layout : {"line", "circle"}, optional
        By default a line, or a circle if `ax` is polar. A circle runs clockwise from the top:
        with evenly spaced nodes, node ``k`` is at the angle ``2πk/n``.
    labels : sequence of str, length D, optional
        Names of the states.
    colors : sequence of colours, length D, optional
        Colours of stacked states.
    ticks : mapping, optional
        Positions to mark, and the text for each.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = getattr(result, "marginals", getattr(result, "beliefs", result))
    table = as_nonnegative("marginals", table)
    if table.ndim != 2 or not table.size:
        raise ValueError(f"marginals must be those of one ring, (n, D), not of shape {table.shape}")
    n, states = table.shape
    for name, given in (("labels", labels), ("colors", colors)):
        if given is not None and len(given) != states:
            raise ValueError(f"{name} has {len(given)} entries, but there are {states} states")
    track = Track(n, x, layout, ax)
    ax = track.ax
    borders, rows = track.cells(table)
    if states > _MOST_STACKED_STATES:
        levels = np.arange(states + 1) - 0.5
        mesh = ax.pcolormesh(borders, levels, rows.T, vmin=0, cmap="Blues", rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label="probability")
        if labels is None:
            ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        else:
            ax.set_yticks(range(states), labels)
        track.label(ticks, levels[0], levels[-1])
    else:
        names = [f"state {i}" for i in range(states)] if labels is None else labels
        steps = np.repeat(rows, 2, axis=0).T
        ax.stackplot(np.repeat(borders, 2)[1:-1], steps, labels=names, colors=colors, linewidth=0)
        ax.set_ylim(0, 1)
        ax.set_yticks([] if track.circle else [0, 0.5, 1])
        track.label(ticks, 0, 1)
        _legend(track)
    if not track.circle:
        ax.set_ylabel("state" if states > _MOST_STACKED_STATES else "probability")
    return ax


def band(
    result: Any,
    standard_errors: ArrayLike | None = None,
    x: ArrayLike | None = None,
    *,
    component: int = 0,
    width: float = 2.0,
    observations: ArrayLike | None = None,
    layout: Literal["line", "circle"] | None = None,
    label: str | None = None,
    color: Any = None,
    ticks: Mapping[float, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a mean along one ring, inside a band of uncertainty.

    Parameters
    ----------
    result : result or array_like, shape (n,) or (n, d)
        Means, or a result with ``means`` and ``covariances``, or one with ``values`` and
        ``standard_errors``.
    standard_errors : array_like, shape (), (n,) or (n, d), optional
        Needed beside plain means; beside a result they replace its own.
    x : array_like, shape (n,), optional
        Increasing positions of the nodes; ``0 … n-1`` by default.
    component : int
        Which of the ``d`` components to draw.
    width : float
        Standard errors on each side of the mean.
    observations : array_like, shape (n,), optional
        Drawn as dots; NaN or a mask marks a gap.
    layout : {"line", "circle"}, optional
        As in `marginals`.
    label : str, optional
        Name of the curve in a legend.
    color : colour, optional
        Of the curve and the band.
    ticks : mapping, optional
        Positions to mark, and the text for each.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default. Several bands can share it.

    Returns
    -------
    matplotlib.axes.Axes
    """
    means, errors = _mean_and_error(result, standard_errors, as_count("component", component))
    reach = as_number("width", width, 0) * errors
    seen = None if observations is None else as_observations("observations", observations)
    if seen is not None and seen.shape != means.shape:
        raise ValueError(f"observations must have shape {means.shape}, not {seen.shape}")
    track = Track(len(means), x, layout, ax)
    ax = track.ax
    if seen is not None:
        ax.plot(track.place(track.x), seen, ".", color="0.45", markersize=3, zorder=1)
    (line,) = ax.plot(*track.curve(means), color=color, label=label)
    at, lower = track.curve(means - reach, np.minimum)
    _, upper = track.curve(means + reach, np.maximum)
    ax.fill_between(at, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)
    track.label_what_is_drawn(ticks)
    if label is not None:
        _legend(track)
    return ax


def _mean_and_error(result: Any, errors: Any, component: int) -> tuple[FloatArray, FloatArray]:
    own = None
    if hasattr(result, "means") and hasattr(result, "covariances"):
        result, own = result.means, np.sqrt(np.diagonal(result.covariances, axis1=-2, axis2=-1))
    elif callable(getattr(result, "standard_errors", None)):
        raise ValueError("result comes from fit_periodic; draw it with ringpass.plot.curve")
    elif hasattr(result, "standard_errors"):
        result, own = result.values, result.standard_errors
        if np.ndim(result) != 1:
            raise ValueError(f"result must hold one series, not a batch of shape {result.shape}")
    if errors is None and own is None:
        raise ValueError("standard_errors is needed, since result does not hold any")
    means = as_finite("means", result)
    errors = as_nonnegative("standard_errors", own if errors is None else errors)
    if means.ndim not in (1, 2) or not means.size:
        raise ValueError(f"means must be those of one ring, (n,) or (n, d), not {means.shape}")
    if errors.shape not in ((), means.shape[:1], means.shape):
        raise ValueError(f"standard_errors has shape {errors.shape}, but means has {means.shape}")
    means = means.reshape(len(means), -1)
    if component >= means.shape[1]:
        raise ValueError(f"component must be below {means.shape[1]}, not {component}")
    return means[:, component], errors[:, component] if errors.ndim == 2 else errors


def _legend(track: Track) -> None:
    if track.circle:
        track.ax.legend(loc="center", frameon=False, fontsize="small")
    else:
        track.ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
