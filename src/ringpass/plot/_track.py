"""Where the nodes of a ring go on the axes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._common._arguments import check_choice
from .._common._arrays import FloatArray, as_finite

# More than a page can show; longer rings are summarised in this many stretches.
_MOST_POINTS = 4000
# Polar axes join points with chords, so arcs need points of their own.
_ARC_POINTS = 361


def new_axes(polar: bool = False) -> Axes:
    figure = plt.figure(figsize=(5.5, 5) if polar else (8, 3.5), layout="constrained")
    return figure.add_subplot(projection="polar" if polar else None)


class Track:
    """The nodes laid out on a line, or clockwise from the top of a circle."""

    def __init__(self, n: int, x: Any, layout: str | None, ax: Axes | None) -> None:
        check_choice("layout", layout, ("line", "circle", None))
        polar = ax is not None and ax.name == "polar"
        self.circle = polar if layout is None else layout == "circle"
        if ax is not None and self.circle != polar:
            need = "polar axes (projection='polar')" if self.circle else "axes that are not polar"
            raise ValueError(f"layout={layout!r} needs {need} as ax")
        self.x = np.arange(float(n)) if x is None else as_finite("x", x)
        if self.x.shape != (n,):
            raise ValueError(f"x must have shape ({n},), one position a node, not {self.x.shape}")
        if np.any(np.diff(self.x) <= 0):
            raise ValueError("x must increase from each node to the next")
        self.step = (self.x[-1] - self.x[0]) / (n - 1) if n > 1 else 1.0
        self.period = n * self.step
        self._starts = np.linspace(0, n, min(n, _MOST_POINTS), endpoint=False).astype(np.intp)
        self._counts = np.diff(self._starts, append=n)
        self.ax = new_axes(self.circle) if ax is None else ax

    def place(self, x: Any) -> Any:
        """The horizontal coordinate or the angle of positions."""
        return 2 * math.pi * (x - self.x[0]) / self.period if self.circle else x

    def summarise(self, values: FloatArray, extreme: np.ufunc | None = None) -> Any:
        """The mean, or an extreme, of each stretch of nodes."""
        if extreme is not None:
            return extreme.reduceat(values, self._starts)
        return (np.add.reduceat(values, self._starts).T / self._counts).T

    def cells(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Borders between nodes, and the row of `values` that holds from each to the next."""
        x = self.x
        inner = (x[1:] + x[:-1]) / 2
        borders = np.r_[x[0] - self.step / 2, inner[self._starts[1:] - 1], x[-1] + self.step / 2]
        fine = self._with_arcs(borders)
        rows = np.searchsorted(borders, fine[:-1], side="right") - 1
        return self.place(fine), self.summarise(values)[rows]

    def curve(
        self, values: FloatArray, extreme: np.ufunc | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """Points of a curve through `values`, closed on a circle."""
        x, y = self.summarise(self.x), self.summarise(values, extreme)
        if not self.circle:
            return x, y
        x, y = np.r_[x, x[0] + self.period], np.r_[y, y[0]]
        fine = self._with_arcs(x)
        return self.place(fine), np.interp(fine, x, y)

    def _with_arcs(self, x: FloatArray) -> FloatArray:
        return np.union1d(x, np.linspace(x[0], x[-1], _ARC_POINTS)) if self.circle else x

    def label_what_is_drawn(self, ticks: Mapping[float, str] | None) -> None:
        """`label`, for the range of the values on the axes and a margin."""
        low, high = self.ax.dataLim.intervaly
        margin = 0.05 * (high - low) or 0.05 * abs(high) or 1.0
        self.label(ticks, low - margin, high + margin)

    def label(self, ticks: Mapping[float, str] | None, low: float, high: float) -> None:
        """Mark positions, and on a circle leave a hole inside the values `low` to `high`."""
        ax: Any = self.ax
        if self.circle:
            ax.set_theta_zero_location("N")
            ax.set_theta_direction(-1)
            ax.set_ylim(low, high)
            ax.set_rorigin(low - 0.7 * (high - low))
            if ticks is None:
                start, stop = self.x[0], self.x[0] + self.period
                locator = MaxNLocator(8, integer=bool(self.step >= 1))
                found = locator.tick_values(start, stop)
                ticks = {t: f"{t:.10g}" for t in found if start <= t < stop - self.period / 30}
        else:
            ax.margins(x=0)
        if ticks is not None:
            at = self.place(as_finite("ticks", list(ticks)))
            ax.set_xticks(at % (2 * math.pi) if self.circle else at, list(ticks.values()))
