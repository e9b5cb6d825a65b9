"""When a table's rows are: from timestamps, times of day, or a column that counts."""

import re
import warnings
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from dateutil import parser

from mpstorage.errors import InputError
from mpstorage.formats.tables.cells import Cells, bare, is_blank
from mpstorage.formats.tables.numbers import read_numbers
from mpstorage.formats.text import folded
from mpstorage.network.arrays import Indices, Reals

_NO_DATE = datetime(1904, 1, 1)  # a leap year, for dates that leave theirs out
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[ap]\.?m\.?)?")
_DATE = re.compile(
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.]) ?\d\d?\2 ?\d\d|\d{8}t\d|\d[ -][a-z]{3,9}\.?[ ,-]+\d\d|"
    r"[a-z]{3,9}\.? \d\d?,? \d{4}|\d\d?/\d\d? +\d\d?:"
)
_TIME_NAMES = ("time", "timestamp", "date", "datetime", "date time")
_COUNTERS = ("step", "steps", "time step", "timestep", "index", "period", "interval")
_HOURS_PER = {"hour": 1.0, "hours": 1.0, "minute": 1 / 60, "minutes": 1 / 60}
_ZONES = {"UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3} | {
    f"{zone}{season}T": hours + (season == "D")
    for zone, hours in (("E", -5), ("C", -6), ("M", -7), ("P", -8))
    for season in "SD"
}


@dataclass(frozen=True, eq=False)
class Times:
    order: Indices  # the rows, earliest first
    hours: Reals | None = None  # when each row starts, from the first, in that order
    first: datetime | None = None  # on the table's own clock
    dated: bool = False
    zone: tzinfo | None = None
    doubt: str | None = None  # why the date, though not the spacing, is uncertain


def read_times(
    cells: Cells, taken: set[int], day_first: bool | None, timezone: str | None
) -> Times:
    """`taken` are the columns that hold values."""
    free = [i for i in range(len(cells.header)) if i not in taken]
    zone = _zone(timezone)
    texts = {i: _text(cells.column(i)[0]) for i in free}
    dates = [i for i in free if _DATE.search(texts[i])]
    clocks = [i for i in free if _CLOCK.fullmatch(texts[i])]
    if dates:
        written = [_text(cell) for cell in cells.column(dates[0])]
        if clocks and not any(":" in text for text in written):
            written = [
                f"{day} {_text(cell)}" for day, cell in zip(written, cells.column(clocks[0]))
            ]
        if len(written) == 1 or len(set(written)) > len(written) / 2:  # not a date beside an hour
            return _from_dates(cells, written, day_first, zone)
    if clocks:
        return _from_clock(cells, [_text(cell) for cell in cells.column(clocks[0])])
    return _from_counter(cells, free)


def _zone(name: str | None) -> tzinfo | None:
    try:
        return None if name is None else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f'profiles.timezone: "{name}" is not a time zone. Use a name like "Europe/Oslo".'
        ) from None


def _text(cell: Any) -> str:
    if isinstance(cell, timedelta):
        cell = (_NO_DATE + cell).time()
    if isinstance(cell, datetime) and cell.time() == time() and cell.tzinfo is None:
        cell = cell.date()
    if isinstance(cell, date | time):
        return cell.isoformat().lower()
    return "" if is_blank(cell) else folded(str(cell)).strip("'")


def _moment(text: str, day_first: bool) -> datetime:
    text, midnight = re.subn(r"(?<![:\d])24(?=:00)", "00", text)
    try:
        found = datetime.fromisoformat(text.upper())
    except ValueError:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # an unknown zone is only a warning
            found = parser.parse(
                text.upper(),
                default=_NO_DATE,
                dayfirst=day_first and not re.match(r"\d{4}", text),
                tzinfos={name: 3600 * hours for name, hours in _ZONES.items()},
            )
    half_second = timedelta(days=midnight, microseconds=500_000)  # spreadsheets round times
    return (found + half_second).replace(microsecond=0)


def _moments(cells: Cells, written: list[str], day_first: bool) -> list[datetime]:
    found = []
    for index, text in enumerate(written):
        try:
            found.append(_moment(text, day_first))
        except (ValueError, OverflowError, Warning):
            raise InputError(
                f'{cells.place(index)}: "{text[:40]}" is not a time. '
                'Write it like "2026-06-21 14:15".'
            ) from None
    return found


def _from_dates(
    cells: Cells, written: list[str], day_first: bool | None, zone: tzinfo | None
) -> Times:
    first = written[0]
    if day_first is not None or not re.search(r"(?<![\d/.-])\d\d?[-/.] ?\d\d?[-/. ]", first):
        return _in_order(cells, _moments(cells, written, bool(day_first)), zone)
    one, other = (_in_order(cells, _moments(cells, written, way), zone) for way in (True, False))
    assert one.hours is not None and other.hours is not None
    uneven = [
        np.ptp(np.diff(hours, prepend=-hours[-1] / max(1, len(hours) - 1)))
        for hours in (one.hours, other.hours)
    ]
    if abs(uneven[0] - uneven[1]) > 1e-6:
        return one if uneven[0] < uneven[1] else other
    if one.first == other.first and np.array_equal(one.hours, other.hours):
        return one
    doubt = (
        f'{cells.place(0)}: "{first}" may give the day or the month first. Set profiles.day_first '
        "to true or false."
    )
    if not np.array_equal(one.hours, other.hours):
        raise InputError(doubt)
    return Times(one.order, one.hours, one.first, True, one.zone, doubt)


def _in_order(cells: Cells, moments: list[datetime], zone: tzinfo | None) -> Times:
    if len({moment.tzinfo is None for moment in moments}) > 1:
        raise InputError(
            f"{cells.source}: only some times name a zone. Give all of them one, or none."
        )
    if zone is not None and moments[0].tzinfo is None:
        # When the clock goes back, the second of two equal times is the later one.
        backwards, seen = moments[0] > moments[-1], set()
        for index, moment in enumerate(moments):
            moments[index] = moment.replace(tzinfo=zone, fold=int((moment in seen) != backwards))
            seen.add(moment)
    seconds = np.array([(m if m.tzinfo else m.replace(tzinfo=UTC)).timestamp() for m in moments])
    order = np.argsort(seconds, kind="stable")
    first = moments[order[0]]
    first = first if zone is None else first.astimezone(zone)
    return Times(order, (seconds[order] - seconds.min()) / 3600, first, True, first.tzinfo)


def _from_clock(cells: Cells, written: list[str]) -> Times:
    moments = _moments(cells, written, False)
    hours = np.array([(moment - _NO_DATE).total_seconds() / 3600 for moment in moments])
    if len(hours) > 2 and (np.diff(hours) < 0).all():
        return Times(np.arange(len(hours))[::-1], hours[::-1] - hours[-1], moments[-1])
    elapsed = np.append(0.0, np.cumsum(np.diff(hours) % 24))
    return Times(np.arange(len(hours)), elapsed, moments[0])


def _from_counter(cells: Cells, free: list[int]) -> Times:
    rows = np.arange(len(cells.rows))
    for position in free:
        name = bare(cells.header[position])
        if name not in (*_COUNTERS, *_HOURS_PER, *_TIME_NAMES):
            continue
        try:
            count = read_numbers(cells, position, None)
        except InputError:
            if name in ("step", "timestep", "time step"):
                raise
            continue
        if (
            name in _TIME_NAMES
            and 20_000 < count.min() <= count.max() < 80_000
            and (count % 1).any()
        ):
            minutes = np.round(count * 1440).tolist()  # a spreadsheet's serial dates
            return _in_order(
                cells, [datetime(1899, 12, 30) + timedelta(minutes=m) for m in minutes], None
            )
        order = np.argsort(count, kind="stable")
        strides = np.diff(count[order])
        if name in _HOURS_PER and len(rows) > 1 and strides.all():
            return Times(order, (count[order] - count.min()) * _HOURS_PER[name])
        if not strides.all() and strides.size > 2 * np.count_nonzero(strides) - 2:
            continue  # it starts again every day, or never moves
        if (
            (odd := np.abs(strides - np.median(strides)) > 0.01 * np.median(strides)).any()
            if strides.size
            else False
        ):
            before, after = order[np.argmax(odd) :][:2]
            raise InputError(
                f"{cells.place(after)}: "
                f'column "{cells.header[position]}" goes from {count[before]:g} '
                f"to {count[after]:g}. Add the missing row, or delete the repeated one."
            )
        return Times(order)
    return Times(rows)
