"""The curve that `fit_periodic` returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from .._common._arguments import (
    RandomSource,
    as_count,
    as_draw_shape,
    as_flag,
    as_generator,
    as_number,
    as_workers,
    check_choice,
)
from .._common._arrays import FloatArray, as_finite, as_floats
from .._common._results import describe
from .._common._stored import Storable, Stored
from . import _queries
from ._cycle import Cycle, read_positions
from ._families import FAMILIES
from ._knots import Knots
from ._labels import Labels, is_lazy
from ._queries import Asker, Question
from ._table import COLUMNS, Table, width_of
from ._whittaker import as_order


class PeriodicSpline(Storable):
    """Periodic curves with their uncertainty, as `fit_periodic` returns them.

    Call it to evaluate it. Every method takes positions `x` of any shape, of the kind that was
    fitted, and gives the shape of `y` with that of `x` in place of `axis`. Results have the labels
    of `y`, and are lazy if `y` was.

    `cutoff`, `correlation`, `noise_scale`, `degrees_of_freedom` and `log_likelihood` have a value
    for each series, or one in all if the series are shared.
    """

    __slots__ = (
        "_axis",
        "_cycle",
        "_family",
        "_knots",
        "_labels",
        "_shared",
        "_table",
    )
    _table: Any  # (..., width): see Table
    _knots: Knots
    _cycle: Cycle
    _family: str
    _shared: bool
    _axis: int
    _labels: Labels

    def __init__(self) -> None:
        raise TypeError("a PeriodicSpline is made by ringpass.fit_periodic")

    @classmethod
    def _of(
        cls,
        table: Any,
        knots: Knots,
        cycle: Cycle,
        family: str,
        shared: bool,
        axis: int,
        labels: Labels,
    ) -> Self:
        self = object.__new__(cls)
        self._table, self._knots, self._cycle, self._family = table, knots, cycle, family
        self._shared, self._axis, self._labels = (
            shared,
            axis,
            labels,
        )
        return self

    @property
    def period(self) -> Any:
        """A number, a timedelta64, ``"year"`` or ``"day"``."""
        return self._cycle.period

    @property
    def order(self) -> int:
        """The derivative that was penalised."""
        return self._knots.order

    @property
    def family(self) -> str:
        """The name of the distribution of the observations."""
        return self._family

    @property
    def cutoff(self) -> Any:
        """The wavelength that the fit shrinks to half its height; a timedelta64 for datetimes."""
        return self._column("cutoff", self._cycle.in_units)

    @property
    def correlation(self) -> Any:
        """The correlation between the noise of one observation and that of the next in `x`."""
        return self._column("correlation")

    @property
    def noise_scale(self) -> Any:
        """The noise's standard deviation, or the factor by which a given `sigma` was widened.

        For ``"student"`` it is the scale of the t distribution, and for counts it is None.
        """
        return self._column("noise_scale") if FAMILIES[self._family].has_scale else None

    @property
    def degrees_of_freedom(self) -> Any:
        """The effective number of parameters: 1 for a constant, and about 2 more a harmonic."""
        return self._column("degrees_of_freedom")

    @property
    def log_likelihood(self) -> Any:
        """The log marginal likelihood, with a flat prior on the curve's level.

        It is comparable between fits to the same observations, whatever their period or cutoff.
        """
        return self._column("log_likelihood")

    def __call__(self, x: Any) -> Any:
        """The curve at `x`, on the scale of the data."""
        return self._evaluate(x, _queries.values)

    def derivative(self, x: Any) -> Any:
        """The slope of the curve at `x`: per unit of `x`, or per day for datetimes."""
        return self._evaluate(x, _queries.slopes, attrs=False)

    def standard_errors(self, x: Any, *, workers: int = 1) -> Any:
        """The uncertainty of the curve at `x`, which leaves out the noise of a new observation.

        Each call passes over all the data, so ask for many positions at once. `workers` threads
        share a batch.
        """
        return self._evaluate(x, _queries.standard_errors, workers=workers)

    def interval(self, x: Any, level: float = 0.95, *, workers: int = 1) -> tuple[Any, Any]:
        """The lower and upper limits that hold the curve at each `x` with probability `level`.

        For counts they are found as logits or logarithms, and so stay within the possible range.
        `workers` threads share a batch.
        """
        lower, upper = self._evaluate(x, self._limits(level), (2,), workers=workers, split=True)
        return lower, upper

    def sample(
        self, x: Any, size: Any = None, rng: RandomSource = None, *, workers: int = 1
    ) -> Any:
        """Draw whole curves from the posterior, and give their values at `x`.

        Parameters
        ----------
        x : array_like
        size : int or tuple of int, optional
            The leading axes of the result.
        rng : numpy.random.Generator or a seed, optional
        workers : int
            Threads; -1 for every core.
        """
        shape = as_draw_shape(size)
        seed = as_generator(rng).integers(2**63, size=2).tolist()
        return self._evaluate(
            x, partial(_queries.draws, math.prod(shape), seed), shape, workers=workers
        )

    def compute(self, **options: Any) -> Self:
        """Fit lazy curves now, and give them in memory. `options` go to Dask's ``compute``.

        Without this or `persist`, each result of a lazy curve repeats the fit.
        """
        return self._with(self._table.compute(**options)) if is_lazy(self._table) else self

    def persist(self, **options: Any) -> Self:
        """Fit lazy curves now, and let Dask keep them. `options` go to Dask's ``persist``."""
        return self._with(self._table.persist(**options)) if is_lazy(self._table) else self

    @property
    def _batch(self) -> tuple[int, ...]:
        return tuple(self._table.shape[:-1])

    def _phases(self, x: Any) -> tuple[FloatArray, Any]:
        return self._cycle.phases(read_positions(x))

    def _profile(self, index: tuple[Any, ...], phases: FloatArray, level: float) -> FloatArray:
        """The values, lower limits and upper limits of some series, for plots."""
        some = self._with(np.asarray(self._table[index]))
        values = some._at_phases(phases, _queries.values)
        if np.isnan(values).any():
            raise ValueError("this series had too few values, so it has no curve to draw")
        return np.array([values, *np.split(some._at_phases(phases, self._limits(level), 2), 2, -1)])

    def _with(self, table: Any) -> Self:
        parts = self._knots, self._cycle, self._family, self._shared
        return self._of(table, *parts, self._axis, self._labels)

    def __repr__(self) -> str:
        batch, shown = self._batch, ["period", "order", "family"]
        if not is_lazy(self._table) and (self._shared or not batch):
            shown += [
                "cutoff",
                "correlation",
                "noise_scale",
                "degrees_of_freedom",
                "log_likelihood",
            ]
        values = ((name, getattr(self, name)) for name in shown)
        parts = [f"{name}={_shown(value)}" for name, value in values if value is not None]
        parts += [f"series={batch}"] * bool(batch) + ["lazy"] * is_lazy(self._table)
        return f"PeriodicSpline({', '.join(parts)})"

    def _column(self, name: str, convert: Callable[[Any], Any] = np.positive) -> Any:
        values = self._table[..., COLUMNS.index(name)]
        if self._shared:
            values = values.reshape(-1)[0] if values.size else np.float64(np.nan)
        if is_lazy(values):
            values = values.map_blocks(convert, meta=convert(np.empty((0,) * max(values.ndim, 1))))
        else:
            values = convert(values)
        if not is_lazy(values) and not values.ndim:
            return float(values) if values.dtype.kind == "f" else values
        return values if self._shared else self._labels.per_series(values, name)

    @staticmethod
    def _limits(level: Any) -> Question:
        if not 0 < (level := as_number("level", level)) < 1:
            raise ValueError(f"level must be above 0 and below 1, as in 0.95, not {level:g}")
        return partial(_queries.limits, -ndtri((1 - level) / 2))

    def _evaluate(
        self,
        x: Any,
        question: Question,
        lead: tuple[int, ...] = (),
        *,
        workers: int = 1,
        attrs: bool = True,
        split: bool = False,
    ) -> Any:
        """Apply `question`, which gives the axes `lead` for each series and position."""
        phases, rates = self._phases(x)
        batch, axis = self._batch, self._axis
        found = self._at_phases(phases, question, math.prod(lead), rates, as_workers(workers))
        found = found.reshape((*batch, *lead, *phases.shape))
        series, draws, own = np.split(range(found.ndim), [len(batch), len(batch) + len(lead)])
        found = found.transpose([int(i) for i in (*draws, *series[:axis], *own, *series[axis:])])
        if split:
            return [self._labels.at(part, x, axis) for part in found]
        return self._labels.at(found[()], x, axis, len(lead), attrs)

    def _at_phases(
        self,
        phases: FloatArray,
        question: Question,
        count: int = 1,
        rates: Any = 1.0,
        workers: int = 1,
    ) -> Any:
        """Of shape (..., count * positions)."""
        table, family = self._table, FAMILIES[self._family]
        rates = np.broadcast_to(rates, phases.shape).ravel()
        asker = Asker(question, count, self._knots, family, phases.ravel(), rates, workers)
        if not is_lazy(table):
            return asker.ask(table)
        chunks, meta = (*table.chunks[:-1], (count * phases.size,)), np.empty((0,) * table.ndim)
        return table.map_blocks(asker.ask, chunks=chunks, meta=meta)

    def _to_stored(self) -> Stored:
        settings = {
            "period": [self._cycle.kind, self._cycle.length, self._cycle.zone],
            "order": self.order,
            "family": self._family,
            "shared": self._shared,
            "axis": self._axis,
            "labels": self._labels.to_json(),
        }
        arrays = {"knots": self._knots.phases, "table": np.asarray(self._table)}
        return Stored("PeriodicSpline", settings, arrays)

    @classmethod
    def _from_stored(cls, stored: Stored) -> Self:
        settings = stored.settings
        try:
            phases, table = (
                as_finite("knots", stored.arrays["knots"]),
                as_floats("table", stored.arrays["table"]),
            )
            if phases.ndim != 1 or not len(phases) or not 0 <= phases[0] < 1:
                raise ValueError("knots must be a vector of phases that starts in [0, 1)")
            knots = Knots(phases, as_order(settings["order"]))
            axis = as_count("axis", settings["axis"])
            if knots.steps.min() <= 0:
                raise ValueError("knots must increase, by less than 1 in all")
            if table.shape[-1:] != (width_of(knots),) or axis >= table.ndim:
                raise ValueError(f"a table of shape {table.shape} does not fit the knots and axis")
            rows = Table(table.reshape(-1, width_of(knots)), knots)
            variances = rows.variances[~np.isnan(rows["error_scale"])]
            if not ((variances > 0).all() and (variances < np.inf).any(axis=1).all()):
                raise ValueError(
                    "each fitted series must have positive variances, some of them finite"
                )
            check_choice("family", settings["family"], tuple(FAMILIES))
            shared = as_flag("shared", settings["shared"])
            labels = Labels.from_json(settings["labels"], table.shape[:-1])
            cycle = Cycle(*settings["period"])
        except (KeyError, IndexError, TypeError, OverflowError) as error:
            raise ValueError(
                f"the stored PeriodicSpline is incomplete or damaged: {error!r}"
            ) from None
        return cls._of(table, knots, cycle, settings["family"], shared, axis, labels)


def _shown(value: Any) -> str:
    if isinstance(value, np.timedelta64):
        seconds = value / np.timedelta64(1, "s")
        return f"{seconds / 86400:.6g} days" if seconds >= 86400 else f"{seconds:.6g} s"
    return f"{value:.6g}" if isinstance(value, float) else describe(value)
