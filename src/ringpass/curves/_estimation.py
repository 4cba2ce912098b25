"""Fit a block of series, and put all that is known of them into a table."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from .._common._arrays import FloatArray, IntArray
from ._families import FAMILIES, Family
from ._folded import Design
from ._knots import variances_of
from ._selection import penalty_of, select
from ._table import Table


class Status(IntEnum):
    FITTED = 0
    UNSETTLED = 1
    TOO_FEW = 2
    NO_MODE = 3


@dataclass(frozen=True)
class Settings:
    """`cutoff` is a fraction of the period. None stands for what is to be estimated."""

    family: str
    cutoff: float | None
    correlation: float | None
    noise_unknown: bool
    absolute_sigma: bool
    shared: bool

    @property
    def fewest(self) -> int:
        """The level, and each thing that is estimated, takes one value."""
        return 1 + (self.cutoff is None) + (self.correlation is None) + self.noise_unknown


def fit_rows(
    design: Design, settings: Settings, y: FloatArray, extra: FloatArray | None, workers: int
) -> FloatArray:
    """The table for rows of observations, in the design's order. `extra` is sigma or trials."""
    status = _status(design, settings, y, extra)
    good = np.flatnonzero(status == Status.FITTED)
    if not len(good):
        table = Table.empty(len(y), design.knots)
        table["status"] = status
        return table.array
    design.knots.prepare()
    shape = (1, len(good), -1) if settings.shared else (len(good), 1, -1)
    rows = slice(None) if len(good) == len(y) else good
    arrays = [None if a is None else a[rows].reshape(shape) for a in (y, extra)]
    values, variances, unit, own, shared = _estimate(design, settings, arrays, workers)
    # The folded data are gone by now, and the table comes last: each is as large as the ring.
    states, errors = design.knots.posterior(values, variances, workers)
    states *= unit[..., None]
    shared["degrees_of_freedom"] = (errors / variances).sum(axis=1).reshape(shape[:2]).mean(axis=1)
    table = Table.empty(len(y), design.knots)
    table["status"], table.variances[rows], table.states[rows] = status, variances, states
    for name, column in own.items():
        table[name][rows] = column
    for name, column in shared.items():
        table[name][slice(None) if settings.shared else rows] = column
    return table.array


def _estimate(
    design: Design, settings: Settings, arrays: list[FloatArray | None], workers: int
) -> tuple[FloatArray, FloatArray, FloatArray, dict[str, Any], dict[str, Any]]:
    """What the ring of knots observes, with what variances and in what unit; and the table's
    columns: those of each series, and those that the coordinates of a curve share.
    """
    family: Family = FAMILIES[settings.family](design, *arrays)
    family.workers = workers
    cutoff, known, mode, found, inflation, deviance = select(
        family, settings.cutoff, settings.correlation, settings.absolute_sigma
    )
    variance = mode.variance * np.where(np.isnan(known) & family.has_scale, found.growth, 1)
    penalty, unit = penalty_of(family, slice(None), cutoff), family.unit[:, None]
    variances = variances_of(mode.weights, penalty).reshape(penalty.size, -1)
    spread, stated = np.sqrt(variance * family.efficiency), family.stated
    own = {
        "level": family.level.ravel(),
        "error_scale": (unit * np.sqrt((variance * inflation)[:, None] / penalty)).ravel(),
        "status": np.where(mode.settled, Status.FITTED, Status.UNSETTLED),
    }
    shared = {
        "cutoff": cutoff,
        "correlation": found.correlation,
        "noise_scale": spread * family.unit if stated is None else spread / np.sqrt(stated),
        "log_likelihood": -0.5 * deviance,
    }
    return mode.values.reshape(variances.shape), variances, unit, own, shared


def _status(
    design: Design, settings: Settings, y: FloatArray, extra: FloatArray | None
) -> IntArray:
    seen = ~np.isnan(y)
    status = np.full(len(y), Status.FITTED, np.int64)
    if settings.family in ("binomial", "poisson"):
        trials = 1 if extra is None else extra
        seen &= trials > 0
        status[~(y > 0).any(axis=1)] = Status.NO_MODE
        if settings.family == "binomial":
            status[~(y < trials).any(axis=1)] = Status.NO_MODE
    status[seen.sum(axis=1) < settings.fewest] = Status.TOO_FEW
    if settings.cutoff is None and y.size:
        first = design.knot[seen.argmax(axis=1)]
        status[~(seen & (design.knot != first[:, None])).any(axis=1)] = Status.TOO_FEW
    return status
