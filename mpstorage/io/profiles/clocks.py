"""Clocks: what a wall clock shows at an instant, and the reverse. Times are seconds since 1970."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from itertools import pairwise
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from mpstorage.errors import InputError
from mpstorage.network.arrays import Reals

HOUR, DAY = 3600, 86400
_EPOCH = datetime(1970, 1, 1)
_HOURS_AHEAD = (
    dict.fromkeys(("z", "utc", "gmt", "wet"), 0.0)
    | dict.fromkeys(("bst", "west", "cet", "mez"), 1.0)
    | dict.fromkeys(("cest", "mesz", "eet", "sast"), 2.0)
    | {"eest": 3.0, "awst": 8.0, "jst": 9.0, "acst": 9.5, "acdt": 10.5, "aest": 10.0}
    | {"aedt": 11.0, "nzst": 12.0, "nzdt": 13.0, "hst": -10.0}
    | {"brt": -3.0, "msk": 3.0, "sgt": 8.0, "hkt": 8.0, "pht": 8.0, "kst": 9.0}
    | {
        f"{zone}{season}t": hours + (season == "d")
        for zone, hours in (("a", -4.0), ("e", -5.0), ("c", -6.0), ("m", -7.0), ("p", -8.0))
        for season in "sd"
    }
)
# By zone: its names for prevailing time, and for standard time.
_PREVAILING = {
    "Europe/Berlin": ("cest mesz", "cet mez"),
    "Europe/Helsinki": ("eest", "eet"),
    "Europe/Lisbon": ("", "wet"),
    "Europe/London": ("bst", ""),
    "America/New_York": ("ept edt", "est"),
    "America/Chicago": ("cpt cdt", "cst"),
    "America/Denver": ("mpt mdt", "mst"),
    "America/Los_Angeles": ("ppt pdt", "pst"),
    "Australia/Sydney": ("aedt", "aest"),
    "Pacific/Auckland": ("nzdt nzt", "nzst"),
}
_IN_WORDS = {  # how their abbreviations begin
    "central european": "ce",
    "eastern european": "ee",
    "western european": "we",
    "australian eastern": "ae",
    "new zealand": "nz",
    **{name: name[0] for name in ("eastern", "central", "mountain", "pacific")},
}
_OFFSET = re.compile(r"(?:utc|gmt|z)? ?([+-])(\d\d?)(?::?(\d\d))?")


@dataclass(frozen=True)
class Clock:
    """That of a named zone, or one with the given offsets from UTC."""

    zone: str | None = None
    offsets: tuple[float, ...] = (0.0,)
    changes: tuple[float, ...] = ()  # the instants at which one offset gives way to the next

    @classmethod
    def of_rows(cls, instants: Reals, offsets: Reals) -> "Clock":
        order = np.argsort(instants, kind="stable")
        changed = order[1:][np.diff(offsets[order]) != 0]
        kept = offsets[np.append(order[0], changed)]
        return cls(None, tuple(kept.tolist()), tuple(instants[changed].tolist()))

    @property
    def is_utc(self) -> bool:
        return self.zone is None and not any(self.offsets)

    def __str__(self) -> str:
        names = (str(timezone(timedelta(seconds=offset))) for offset in sorted(set(self.offsets)))
        return self.zone or " and ".join(names)

    def offset(self, instants: Any) -> Reals:
        instants = np.atleast_1d(instants)
        if self.zone is None:
            return np.array(self.offsets)[np.searchsorted(self.changes, instants, side="right")]
        # Clocks change on a quarter of an hour, so each of those is looked up only once.
        quarters, each = np.unique(instants // 900 * 900, return_inverse=True)
        utc = pd.DatetimeIndex(quarters.astype("int64").astype("datetime64[s]"))
        shown = utc.tz_localize(UTC).tz_convert(ZoneInfo(self.zone)).tz_localize(None)
        return (shown - utc).total_seconds().to_numpy()[each]

    def wall(self, instants: Any) -> Reals:
        return instants + self.offset(instants)

    def standard_wall(self, instants: Reals) -> Reals:
        """What it would show without daylight saving."""
        seasons = instants[0] + 91 * DAY * np.arange(-2, 3)
        return instants + self.offset(seasons).min()

    def instant(self, wall: Any, later: Any = False) -> Reals:
        """Where the clock shows a time twice, `later` picks the second. A time that it skips is
        taken as if it had not changed yet."""
        before, after = (wall - self.offset(wall + side * DAY) for side in (-1, 1))
        fits_before, fits_after = (self.wall(offset) == wall for offset in (before, after))
        return np.where(fits_after & (later | ~fits_before), after, before)

    def moment(self, instant: float) -> datetime:
        offset = float(self.offset(instant)[0])
        return as_moment(instant + offset).replace(tzinfo=timezone(timedelta(seconds=offset)))


def as_moment(wall: float) -> datetime:
    return _EPOCH + timedelta(seconds=round(wall))


@dataclass(frozen=True)
class Dates:
    """What the clock shows some seconds after `begin`, which without a clock is a wall time."""

    begin: float
    clock: Clock | None

    def __call__(self, seconds: float) -> datetime:
        instant = round((self.begin + seconds) / 60) * 60
        return as_moment(instant) if self.clock is None else self.clock.moment(instant)


def as_wall(moment: datetime) -> float:
    return (moment.replace(tzinfo=None) - _EPOCH).total_seconds()


def offset_of(text: str) -> float | None:
    """The seconds ahead of UTC that "+01:00", "utc-5" or "cest" stand for."""
    if text in _HOURS_AHEAD:
        return HOUR * _HOURS_AHEAD[text]
    if (found := _OFFSET.fullmatch(text)) is None or int(found[2]) > 14:
        return None
    return float(f"{found[1]}1") * (HOUR * int(found[2]) + 60 * int(found[3] or 0))


def _is_zone(name: str) -> bool:
    try:
        return bool(ZoneInfo(name))
    except (KeyError, ValueError, OSError):
        return False


def named_clock(name: str, section: str) -> Clock:
    if name.upper() != "UTC" and _is_zone(name):
        return Clock(name)
    if (offset := offset_of(name.strip().lower())) is None:
        raise InputError(
            f'{section}.timezone: "{name}" is not a time zone. Use a name like "Europe/Oslo", '
            'or an offset like "+01:00".'
        )
    return Clock(offsets=(offset,))


def clocks_in(heading: str) -> list[Clock]:
    """Those that a heading may mean, the likelier first. Many write CET in summer too."""
    if (found := re.search(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+", heading)) and _is_zone(found[0]):
        return [Clock(found[0])]
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=UTC|GMT)(?=[A-Z])", " ", heading).lower()
    found = re.search(r"(utc|gmt) ?[+-]\d\d?(:?\d\d)?", text)
    if found and (offset := offset_of(found[0])) is not None:
        return [Clock(offsets=(offset,))]
    words = {*re.findall("[a-z]+", text), *_abbreviations(heading)}
    for zone, (prevailing, standard) in _PREVAILING.items():
        if words & set(prevailing.split()):
            return [Clock(zone)]
        if named := words & set(standard.split()):
            both = [Clock(zone), Clock(offsets=(HOUR * _HOURS_AHEAD[named.pop()],))]
            return both if zone.startswith("Europe") else both[::-1]
    fixed = words & _HOURS_AHEAD.keys() - {"z", "west"}
    return [Clock(offsets=(HOUR * _HOURS_AHEAD[name],)) for name in sorted(fixed)[:1]]


def _abbreviations(heading: str) -> list[str]:
    """Of zones that are written out, or as ET, CT, MT or PT."""
    found = [f"{zone.lower()}pt" for zone in re.findall(r"\b([ECMP])T\b(?! \w)", heading)]
    text = " ".join(heading.lower().replace("_", " ").split())
    pattern = rf"\b({'|'.join(_IN_WORDS)})( standard| daylight| summer| prevailing)?( time\b|\)|$)"
    for name, season, _ in re.findall(pattern, text):
        if "european" in name:
            found.append(f"{_IN_WORDS[name]}t")
        else:
            prevailing = "p" if len(_IN_WORDS[name]) == 1 else "d"
            found.append(f"{_IN_WORDS[name]}{'s' if season == ' standard' else prevailing}t")
    return found + ["bst"] * bool(re.search(r"\b(uk|british summer|london) time", text))


def clocks_in_title(rows: list[list[str]], heading: str) -> list[Clock]:
    """From a key beside or above its value, or from a sentence about the times."""
    pairs = [pair for row in rows if len(list(filter(None, row))) == 2 for pair in pairwise(row)]
    pairs += [pair for row, below in pairwise(rows) if len(row) > 2 for pair in zip(row, below)]
    for name, value in pairs:
        name = re.sub(r"[\W_]", "", name).lower()
        if name == "utcoffsetseconds" and re.fullmatch(r"-?\d+", value):
            return [Clock(offsets=(float(value),))]
        if name in ("timezone", "tz", "zeitzone"):
            if re.fullmatch(r"[+-]?\d\d?(\.\d+)?", value) and abs(float(value)) <= 14:
                return [Clock(offsets=(HOUR * float(value),))]
            return clocks_in(value)
    for line in (" ".join(row) for row in rows):
        if own := re.search(rf"(?<!\w){re.escape(heading)} in (\S+)", line):
            return clocks_in(own[1])
        of_rows = re.search(r"\b(time ?(s|stamps|zone)|hours|zeit(en|zone))\b", line, re.IGNORECASE)
        if of_rows and "local" not in heading.lower() and (found := clocks_in(line)):
            return found
    return []


def changing_clocks() -> list[Clock]:
    """One for each way in which clocks change, for a table that shows a change but not its zone."""
    zones = ("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/Chicago")
    return [Clock(zone) for zone in (*zones, "Australia/Sydney", "Pacific/Auckland")]
