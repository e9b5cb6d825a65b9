"""A table's columns as one number per step of a horizon."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from mpstorage.errors import InputError
from mpstorage.formats.tables.cells import from_file, from_frame
from mpstorage.formats.tables.numbers import read_numbers
from mpstorage.formats.tables.times import Times, read_times
from mpstorage.formats.text import locate
from mpstorage.network.arrays import Reals
from mpstorage.study.schema import Horizon, Profiles
from mpstorage.study.timeline import Shape, Timeline

SAME_HOUR = 2e-4


class Table:
    """The wanted columns of a study's profile table. Raises all their problems at once."""

    def __init__(self, profiles: Profiles, wanted: Sequence[str], horizon: Horizon) -> None:
        if profiles.table is not None:
            cells = from_frame(profiles.table)
        else:
            path = locate(profiles.file or Path())
            cells = from_file(path, wanted, profiles.sheet, profiles.encoding)
        self._cells, self._start, self.notes = cells, horizon.start, list[str]()
        problems, taken, columns = list[str](), set(), {}
        for name in wanted:
            try:
                taken.add(position := cells.position(name))
                columns[name] = read_numbers(cells, position, profiles.decimal)
            except InputError as error:
                problems += error.problems
        if problems or not cells.rows:
            raise InputError(*problems or [f"{cells.source}: it has no rows. Add them."])
        self.times: Times = read_times(cells, taken, profiles.day_first, profiles.timezone)
        self._columns = {name: values[self.times.order] for name, values in columns.items()}
        self.interval_h = self._interval(horizon)

    def __len__(self) -> int:
        return len(self._cells.rows)

    def _interval(self, horizon: Horizon) -> float | None:
        """The rows' spacing; None if they are simply the steps."""
        if self.times.hours is None or len(self) == 1:
            return None
        strides = np.diff(self.times.hours)
        lengths = np.array(horizon.step_minutes or 0.0) / 60
        if lengths.size == len(self) and np.allclose(strides, lengths[:-1], rtol=0, atol=SAME_HOUR):
            return None
        usual = float(np.sort(strides)[(len(strides) - 1) // 2])
        if not (odd := (np.abs(strides - usual) > SAME_HOUR) | (strides == 0)).any():
            return round(float(strides.mean()) * 3600) / 3600
        at = int(np.argmax(odd))
        cause = (
            "repeats an earlier time"
            if strides[at] == 0
            else (
                f"comes {strides[at] * 60:g} minutes after the time before "
                f"it, not the usual {usual * 60:g}"
            )
        )
        raise InputError(
            f"{self._cells.place(self.times.order[at + 1])}: it {cause}. Add or delete rows; if "
            'the clock changes there, set profiles.timezone, such as "Europe/Oslo".'
        )

    def first_moment(self, needs_date: bool) -> datetime | None:
        """When the first row starts, if the table says."""
        if needs_date and self.times.doubt:
            raise InputError(self.times.doubt)
        return self.times.first if self.times.dated or not needs_date else None

    def skipped_hours(self) -> float:
        """From the first row to horizon.start."""
        first = self.first_moment(needs_date=True) if self._start else None
        if first is None or self._start is None:
            return 0.0
        start = (
            self._start
            if self._start.tzinfo
            else self._start.replace(tzinfo=self.times.zone or UTC)
        )
        first = first if first.tzinfo else first.replace(tzinfo=start.tzinfo)
        return (start.timestamp() - first.timestamp()) / 3600

    def on(self, hours: Reals) -> dict[str, Reals]:
        """Each column's mean over steps of these lengths."""
        source, interval = self._cells.source, self.interval_h
        if interval is None:
            if len(self) != len(hours):
                raise InputError(
                    f"{source}: it has {len(self)} rows of values, but "
                    f"the horizon has {len(hours)} "
                    "steps. Give one row per step, or add a column of timestamps to have the rows "
                    "averaged onto the steps."
                )
            return self._columns
        timeline, covered = Timeline(hours, self.skipped_hours()), len(self) * interval
        begins, ends = timeline.edges[[0, -1]]
        if begins < -SAME_HOUR or ends > covered + SAME_HOUR:
            raise InputError(
                f"{source}: its {len(self)} rows cover {covered:g} hours, "
                "but the horizon runs from "
                f"hour {begins:g} to hour {ends:g} of them. "
                "Add the missing rows, or change the horizon."
            )
        if ends - begins < covered - SAME_HOUR:
            self.notes.append(
                f"Hours {begins:g} to {ends:g} of the profile table's {covered:g} are used."
            )
        if not np.allclose(hours, interval):
            self.notes.append(
                f"The profile table's {interval * 60:g}-minute rows are averaged onto the steps."
            )
        return {
            name: Shape(name, values, interval).on(timeline)[0]
            for name, values in self._columns.items()
        }
