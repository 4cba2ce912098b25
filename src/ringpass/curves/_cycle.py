"""The period, and where in it numbers and datetimes fall."""

from __future__ import annotations

import datetime as dt
import math
import sys
import zoneinfo
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._common._arguments import as_number, check_choice
from .._common._arrays import FloatArray, as_items, as_observations, is_missing, refuse

DAY = 86400.0
_CALENDAR = {"day": DAY, "year": 365.2425 * DAY}
# Phases are rounded to this, so that rounding in x does not split a tie.
_GRAIN = 2.0**-40


class Positions(NamedTuple):
    """Values of x: numbers, or datetime64, which are in UTC if there is a zone."""

    values: np.ndarray[Any, Any]
    zone: dt.tzinfo | None = None
    mixed_zones: bool = False

    @property
    def are_times(self) -> bool:
        return bool(self.values.dtype.kind == "M")


@dataclass(frozen=True)
class Cycle:
    """`length` is in the units of x, or in seconds for datetimes."""

    kind: str  # "number", "elapsed", "day" or "year"
    length: float
    zone: str | float | None = None  # a name in the tz database, or seconds ahead of UTC

    def __post_init__(self) -> None:
        check_choice("the kind of period", self.kind, ("number", "elapsed", *_CALENDAR))
        if not as_number("period", self.length) > 0:
            raise ValueError(f"period must be positive, not {self.length:g}")
        _zone_named(self.zone)

    @classmethod
    def of(cls, period: Any, x: Positions) -> Cycle:
        if not x.are_times:
            if isinstance(period, str) or _is_duration(period):
                raise ValueError(f"x holds numbers, so period must be a number, not {period!r}")
            return cls("number", as_number("period", period))
        if isinstance(period, str) and period in _CALENDAR:
            if x.mixed_zones:
                raise ValueError(
                    f"x mixes time zones, so its {period} is unclear; convert it to one"
                )
            return cls(period, _CALENDAR[period], _name_of(x.zone))
        seconds = _seconds("period", period, '"year", "day" or a timedelta')
        return cls("elapsed", seconds, None if x.zone is None else 0.0)

    @property
    def period(self) -> Any:
        return self.kind if self.kind in _CALENDAR else self.in_units(np.float64(1))

    def fraction(self, name: str, span: Any) -> float:
        """A positive length in the units of x, as a fraction of the period."""
        if self.kind == "number" and _is_duration(span):
            raise ValueError(f"x holds numbers, so {name} must be a number, not {span!r}")
        length = as_number(name, span) if self.kind == "number" else _seconds(name, span)
        if not length > 0:
            raise ValueError(f"{name} must be positive, not {span!r}")
        return length / self.length

    def in_units(self, fractions: Any) -> Any:
        """The reverse of `fraction`, for arrays."""
        if self.kind == "number":
            return fractions * self.length
        unit, ticks = ("us", 1e6) if self.length > DAY else ("ns", 1e9)
        counts = np.rint(np.minimum(fractions * self.length * ticks, 9e18))
        return (
            np.where(np.isnan(counts), -(2.0**63), counts)
            .astype(np.int64)
            .astype(f"m8[{unit}]")[()]
        )

    def phases(self, x: Positions) -> tuple[FloatArray, Any]:
        """In [0, 1), or NaN; and the rate at which they grow with x, per day for datetimes."""
        if x.are_times != (self.kind != "number") and x.values.size:
            wanted = "numbers" if x.are_times else "datetimes"
            raise ValueError(f"the curve was fitted to {wanted}, so x must hold {wanted} too")
        if not x.are_times:
            exact = x.values.dtype.kind == "i" and self.length % 1 == 0 and self.length < 2**63
            turns = np.mod(x.values, int(self.length) if exact else self.length) / self.length
            rate = 1 / self.length
        elif self.kind == "year":
            times = self._on_own_clock(x)
            years = times.astype("M8[Y]")
            start, end = years.astype("M8[s]"), (years + np.timedelta64(1, "Y")).astype("M8[s]")
            turns, rate = (times - start) / (end - start), np.timedelta64(1, "D") / (end - start)
        else:
            times = self._on_own_clock(x)
            whole = times.astype("M8[s]")
            seconds = np.mod(whole.astype(np.int64), self.length)
            turns = (seconds + (times - whole) / np.timedelta64(1, "s")) / self.length
            rate = DAY / self.length
        return np.asarray(np.rint(turns / _GRAIN) * _GRAIN % 1), rate

    def _on_own_clock(self, x: Positions) -> Any:
        """Days and years follow the wall clock, and other periods the time elapsed."""
        if x.zone is not None and self.zone is None:
            raise ValueError("x has a time zone, but the curve was fitted to times without one")
        if x.zone is None and self.zone is not None and self.kind == "elapsed":
            raise ValueError("x has no time zone, but the curve was fitted to times with one")
        if x.zone is None or self.zone == 0:
            return x.values
        zone, flat = _zone_named(self.zone), x.values.ravel()
        if pandas := sys.modules.get("pandas"):
            local = pandas.DatetimeIndex(flat, tz="UTC").tz_convert(zone).tz_localize(None)
        else:
            aware = (t and t.replace(tzinfo=dt.UTC).astimezone(zone) for t in flat.tolist())
            local = np.array([t and t.replace(tzinfo=None) for t in aware], "M8[us]")
        return np.asarray(local).reshape(x.values.shape)


def read_positions(x: Any) -> Positions:
    """NaN, NaT or a mask marks a missing position. A timedelta counts from 1970."""
    dtype, pandas = getattr(x, "dtype", None), sys.modules.get("pandas")
    if pandas and isinstance(x, pandas.Period):
        x = x.to_timestamp()
    if pandas and isinstance(dtype, pandas.PeriodDtype):
        x = pandas.PeriodIndex(x).to_timestamp()
    if pandas and isinstance(dtype, pandas.DatetimeTZDtype) and x.ndim == 1:
        index = pandas.DatetimeIndex(x.to_index() if hasattr(x, "to_index") else x)
        return Positions(index.tz_convert(None).to_numpy(), index.tz)
    array = np.asarray(as_items("x", x))
    zones: list[dt.tzinfo | None] = []
    if array.dtype.kind in "OU" and any(map(_is_time, array.flat)):
        array = np.array([_as_datetime64(t, zones) for t in array.flat]).reshape(array.shape)
    if array.dtype == np.int64 and not np.ma.is_masked(x):
        return Positions(array)  # a float would round a count of nanoseconds
    if array.dtype.kind not in "mM":
        numbers = as_observations("x", x)
        refuse(
            "x", numbers, np.isinf(numbers), "a position must be finite, or NaN if it is missing"
        )
        return Positions(numbers)
    if None in zones and any(zones):
        raise ValueError("x mixes times that have a time zone with times that have none")
    if np.ma.is_masked(x):
        array = np.where(x.mask, np.array("NaT", array.dtype), array)
    if array.dtype.kind == "m":
        array = np.datetime64(0, "s") + array
    array = np.asarray(array, np.promote_types(array.dtype, "M8[s]"))
    return Positions(array, zones[0] if zones else None, len(set(map(str, zones))) > 1)


def _is_time(item: Any) -> bool:
    if type(item).__module__.startswith("cftime"):
        raise ValueError(
            "x holds cftime dates; give days as numbers, with the length of their year as period"
        )
    return isinstance(item, str | dt.date | np.datetime64) or _is_duration(item)


def _is_duration(item: Any) -> bool:
    return isinstance(item, dt.timedelta | np.timedelta64)


def _as_datetime64(item: Any, zones: list[dt.tzinfo | None]) -> Any:
    """Notes the zone of each datetime."""
    if is_missing(item):
        return np.datetime64("NaT", "s")
    if _is_duration(item):
        return np.datetime64(0, "s") + np.timedelta64(item)
    try:
        time = dt.datetime.fromisoformat(item) if isinstance(item, str) else item
        if not isinstance(time, dt.date | np.datetime64):
            raise ValueError
    except ValueError:
        raise ValueError(f"x must hold numbers or datetimes alone, but holds {item!r}") from None
    zones.append(getattr(time, "tzinfo", None))
    if hasattr(time, "to_datetime64"):
        return time.to_datetime64()
    if isinstance(time, dt.datetime) and time.tzinfo:
        time = time.astimezone(dt.UTC).replace(tzinfo=None)
    return np.datetime64(time)


def _seconds(name: str, span: Any, allowed: str = "a timedelta") -> float:
    if hasattr(span, "to_timedelta64"):
        span = span.to_timedelta64()
    if _is_duration(span):
        span = np.timedelta64(span)
        if np.datetime_data(span.dtype)[0] not in ("Y", "M", "generic"):
            seconds = float(span / np.timedelta64(1, "s"))
            if not math.isnan(seconds):
                return seconds
    raise ValueError(
        f"x holds datetimes, so {name} must be {allowed} of fixed length, such as "
        f"numpy.timedelta64(30, 'D'), not {span!r}"
    )


def _name_of(zone: dt.tzinfo | None) -> str | float | None:
    """For the zones of zoneinfo, pytz and dateutil, and for fixed offsets."""
    if zone is None:
        return None
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    path = getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None) or path:
        return str(name)
    raise ValueError(f"the time zone of x, {zone!r}, has no name; convert x to a zoneinfo.ZoneInfo")


def _zone_named(name: str | float | None) -> dt.tzinfo | None:
    if name is None:
        return None
    try:
        if isinstance(name, str):
            return zoneinfo.ZoneInfo(name)
        return dt.timezone(dt.timedelta(seconds=name))
    except (KeyError, OSError, OverflowError, TypeError, ValueError):
        raise ValueError(f"the time zone {name!r} is not in the tz database") from None
