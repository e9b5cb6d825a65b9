"""From a study as stated to a case: import the feeder, read the profiles, settle the horizon."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

import numpy as np

from mpstorage.errors import InputError
from mpstorage.formats.feeders import read_feeder_file
from mpstorage.formats.tables.table import Table
from mpstorage.formats.tabular.feeder import TabularFeeder
from mpstorage.formats.tabular.system import System
from mpstorage.study.assembly import build_case
from mpstorage.study.case import Case
from mpstorage.study.feeder import Feeder
from mpstorage.study.schema import MOST_STEPS, Horizon, Study
from mpstorage.study.series import Stated, each_series, with_series
from mpstorage.study.timeline import Shape

_TABLE_KEYS = ("file", "table", "sheet", "encoding", "decimal", "day_first", "timezone")
_ROWS_IN_A_DAY = (24, 48, 96, 144, 288, 1440)
_HOURLY_ROWS = (8760, 8784)


def checked(study: Study) -> Study:
    if not isinstance(study, Study):
        raise InputError(
            f"expected a Study, not {type(study).__name__}. "
            "Use load_study(path) or Study(feeder=...)."
        )
    return study


def resolve(study: Study) -> Case:
    """Raises `InputError` with every problem it can find."""
    return build_case(*_settle(checked(study)))


def settled(study: Study) -> tuple[Study, tuple[str, ...]]:
    """The study with no file left to read, and what was assumed on the way."""
    study, notes, problems = _settle(study)
    if problems:
        raise InputError(*problems)
    return study, notes


def _settle(study: Study) -> tuple[Study, tuple[str, ...], tuple[str, ...]]:
    problems: list[str] = []
    notes: list[str] = []
    feeder = _feeder(study, problems)
    stated = list(each_series(study))
    table, columns = None, {}
    try:
        table = _table(study, stated)
    except InputError as error:
        problems += error.problems
    try:
        horizon = _horizon(study, stated, table, feeder, notes)
        if table is not None:
            columns = table.on(np.broadcast_to(horizon.step_minutes or 0, horizon.steps or 0) / 60)
            notes += table.notes
    except InputError as error:
        problems += error.problems
        horizon = Horizon(steps=1, step_minutes=60)
        stated = []  # without a horizon, no length is known to be wrong
    problems += _wrong_lengths(stated, horizon.steps or 0)
    if feeder is None:
        raise InputError(*problems)

    def numbers(value: Any) -> Any:
        if isinstance(value, str):
            value = columns.get(value, 1.0)
        return value if np.ndim(value) == 0 or len(value) == horizon.steps else 1.0

    study = with_series(study, numbers)
    kept = {key: value for key, value in study.profiles.given().items() if key not in _TABLE_KEYS}
    study = study.replace(feeder=feeder, horizon=horizon, profiles=kept)
    study = Study(**{key: value for key, value in study.given().items() if key != "sweep"})
    return study, tuple(notes), tuple(problems)


def _feeder(study: Study, problems: list[str]) -> Feeder | None:
    try:
        feeder = (
            study.feeder if isinstance(study.feeder, Feeder) else read_feeder_file(study.feeder)
        )
        if isinstance(feeder, TabularFeeder):
            feeder = feeder.with_options(study.network)
        elif study.network.given():
            problems.append(
                "network: these keys are for pandapower and MATPOWER files. Remove them."
            )
    except InputError as error:
        problems += [f"feeder: {problem}" for problem in error.problems]
        return None
    problems += [f"feeder: {feeder.path}: {problem}" for problem in feeder.unsupported]
    return feeder


def _table(study: Study, stated: list[Stated]) -> Table | None:
    named = [item for item in stated if isinstance(item.value, str)]
    if study.profiles.file is None and study.profiles.table is None:
        if named:
            raise InputError(
                *(
                    f'{place}: "{value}" names a column, but there is no table. Set profiles.file, '
                    "or give numbers without quotes."
                    for place, value in named
                )
            )
        return None
    if not named:
        raise InputError(
            "profiles: a table is given, but none of its columns is used. Name them, as in "
            'load_scale = "load" and price = "price".'
        )
    return Table(study.profiles, list(dict.fromkeys(value for _, value in named)), study.horizon)


def _wrong_lengths(stated: list[Stated], steps: int) -> Iterator[str]:
    for place, value in stated:
        if isinstance(value, tuple) and len(value) != steps:
            yield f"{place}: it lists {len(value)} values for {steps} steps. Give one per step."


def _horizon(
    study: Study, stated: list[Stated], table: Table | None, feeder: Feeder | None, notes: list[str]
) -> Horizon:
    asked = study.horizon
    steps, minutes = asked.steps, asked.step_minutes
    listed = next((len(value) for _, value in stated if isinstance(value, tuple)), None)
    mode = study.profiles.shapes
    mode = feeder.shape_mode() if feeder is not None and mode == "auto" else mode  # type: ignore[assignment]
    if isinstance(feeder, TabularFeeder):
        system = feeder.system
        timed = table is not None and table.interval_h is not None
        minutes = minutes or (None if timed else system.step_minutes)
        if table is None and listed is None and not isinstance(minutes, tuple):
            span = system.rows * (system.step_minutes or 0) - 60 * (asked.start_hour or 0)
            steps = steps or (
                max(1, int(span / (minutes or 1) + 1e-6))
                if system.rows > 1 and system.step_minutes
                else system.rows
            )
            listed, minutes = steps, minutes or (60.0 if system.rows == 1 else None)
    if isinstance(minutes, tuple):
        steps = len(minutes)
    elif table is not None and table.interval_h is not None:
        minutes = minutes or table.interval_h * 60
        hours = len(table) * table.interval_h - table.skipped_hours()
        steps = steps or listed or max(1, int(hours * 60 / minutes + 1e-6))
    elif table is not None or listed is not None:
        steps = steps or (listed if table is None else len(table)) or 0
        if minutes is None:
            minutes = _minutes_for_rows(steps)
            notes.append(
                f"No horizon.step_minutes is given, so the {steps} steps "
                f"last {minutes:g} minutes each."
            )
    elif steps is None or minutes is None:
        minutes = minutes or _minutes_for_shapes(feeder, mode)
        steps = steps or max(1, round(1440 / minutes))
        notes.append(
            f"The horizon is not fully given, so it is {steps} steps of {minutes:g} minutes."
        )
    if steps > MOST_STEPS:
        raise InputError(
            f"horizon: {steps} steps are more than {MOST_STEPS:,}. Use longer steps, or fewer."
        )

    start_hour = asked.start_hour
    if start_hour is None:
        yearly = mode == "yearly" and any(
            "yearly" in d.shapes for d in (feeder.devices if feeder else ())
        )
        moment = asked.start or (
            table and (table.first_moment(yearly) or table.first_moment(False))
        )
        start_hour = _clock_hour(moment, yearly) if isinstance(moment, datetime) else 0.0
        if start_hour and asked.start is None:
            notes.append(
                f"The first timestamp starts the feeder's shapes at hour {start_hour:g}. "
                "Timestamps "
                "are read as the start of their row; set horizon.start_hour to choose otherwise."
            )
    horizon = asked.replace(steps=steps, step_minutes=minutes, start_hour=start_hour)
    if isinstance(feeder, TabularFeeder) and feeder.system.rows > 1:
        _check_covered(feeder.system, horizon, mode)
    return horizon


def _check_covered(system: System, horizon: Horizon, mode: str) -> None:
    """A network's own profiles do not repeat, as OpenDSS's shapes do."""
    minutes = np.broadcast_to(horizon.step_minutes or 0, horizon.steps or 0)
    if mode not in ("daily", "none"):
        raise InputError(f'profiles.shapes: "{mode}" is for OpenDSS circuits. Remove the key.')
    if system.step_minutes is None and len(minutes) != system.rows:
        raise InputError(
            f"horizon: the network's profiles have {system.rows} rows, but there are "
            f"{len(minutes)} steps. Give one row per step."
        )
    end, covered = (
        60 * (horizon.start_hour or 0) + minutes.sum(),
        system.rows * (system.step_minutes or np.inf),
    )
    if end > covered + 1e-6:
        raise InputError(
            f"horizon: it ends at hour {end / 60:g}, and the network's profiles "
            f"at hour {covered / 60:g}. Shorten it."
        )


def _minutes_for_rows(rows: int) -> float:
    if rows in _ROWS_IN_A_DAY:
        return 1440 / rows
    if rows in _HOURLY_ROWS:
        return 60.0
    raise InputError(f"horizon: nothing says how long the {rows} steps are. Set step_minutes.")


def _minutes_for_shapes(feeder: Feeder | None, mode: str) -> float:
    """As fine as the feeder's shapes, between a quarter of an hour and an hour."""
    if feeder is None:
        return 60.0
    shapes = [*(device.shapes.get(mode) for device in feeder.devices), feeder.price]
    finest = min(
        (s.interval_h for s in shapes if isinstance(s, Shape) and s.interval_h), default=1.0
    )
    return next((minutes for minutes in (60.0, 30.0) if finest * 60 >= minutes - 1e-6), 15.0)


def _clock_hour(moment: datetime, of_year: bool) -> float:
    days = moment.timetuple().tm_yday - 1 if of_year else 0
    return 24 * days + moment.hour + moment.minute / 60 + moment.second / 3600
