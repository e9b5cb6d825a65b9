"""A pandapower network's profiles, in whichever form they come, as one table."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mpstorage.errors import InputError, some
from mpstorage.formats.pandapower.files import KIND

Profiles = Mapping[tuple[str, str], pd.DataFrame]
"""By table and column, as ("load", "p_mw"): a row per time step and a column per element."""

_Frames = Iterator[tuple[str, str, pd.DataFrame]]


def _kind(item: Any) -> str:
    return str(getattr(item, KIND, type(item).__name__))


def controllers(net: Any) -> list[Any]:
    table = net.get("controller")
    return [] if table is None or table.empty else list(table.object[table.in_service.astype(bool)])


def follows_a_profile(controller: Any) -> bool:
    return _kind(controller) == "ConstControl" and controller.data_source is not None


def other_controllers(net: Any) -> list[str]:
    return sorted({_kind(c) for c in controllers(net)} - {"ConstControl", "ScheduleControl"})


def _of_controllers(net: Any) -> _Frames:
    for own in filter(follows_a_profile, controllers(net)):
        source = own.data_source
        if _kind(source) != "DFData":
            raise InputError(f"a ConstControl reads from a {_kind(source)}. Give it a DFData.")
        elements, names = (list(np.atleast_1d(x)) for x in (own.element_index, own.profile_name))
        names = names * len(elements) if len(names) == 1 else names
        if missing := [name for name in names if name not in source.df]:
            raise InputError(
                f"a ConstControl on {own.element} names columns that its data lacks: "
                f"{some(missing)}. Add them."
            )
        yield (
            own.element,
            own.variable,
            source.df[names].set_axis(elements, axis=1) * own.scale_factor,
        )


def _of_simbench(net: Any) -> _Frames:
    """Factors in `net.profiles`, which each element picks by its `profile` column."""
    given = [frame for frame in (net.get("profiles") or {}).values() if len(frame)]
    if not given:
        return
    factors = pd.concat([frame.drop(columns="time", errors="ignore") for frame in given], axis=1)
    factors = factors.loc[:, ~factors.columns.duplicated()]
    wanted = [("load", "p_mw", "_pload"), ("load", "q_mvar", "_qload")]
    for table, column, suffix in wanted + [(t, "p_mw", "") for t in ("sgen", "gen", "storage")]:
        if "profile" in net[table] and len(names := net[table].profile.dropna()):
            if missing := [name + suffix for name in names if name + suffix not in factors]:
                raise InputError(f"{table}: net.profiles has no column {some(missing)}. Add it.")
            frame = factors[list(names + suffix)].set_axis(names.index, axis=1)
            yield table, column, frame * net[table][column][names.index]


def _minutes(net: Any, index: Any) -> float | None:
    if isinstance(index, pd.DatetimeIndex) and len(index) > 1:
        strides = np.unique((index[1:] - index[:-1]).total_seconds()) / 60
        if len(strides) > 1 or strides[0] <= 0:
            raise InputError("profiles: the times are not evenly spaced. Resample them.")
        return float(strides[0])
    for frame in (net.get("profiles") or {}).values():
        if "time" in frame and len(frame) > 1 and (np.diff(index) == 1).all():
            first, second = pd.to_datetime(frame.time[:2], dayfirst=True)
            return float((second - first).total_seconds() / 60)
    return None


def gather(
    net: Any, profiles: Profiles | None, time_steps: Sequence[Any] | None
) -> tuple[pd.DataFrame, float | None]:
    """Columns named as "load.p_mw.3", and the rows' length in minutes where the data gives it.

    Given profiles win over controllers, and those over SimBench's.
    """
    given = []
    for key, frame in (profiles or {}).items():
        if not (isinstance(key, tuple) and len(key) == 2 and isinstance(frame, pd.DataFrame)):
            raise InputError(
                f'profiles: {key!r} will not do. Write {{("load", "p_mw"): a DataFrame}}.'
            )
        given.append((*key, frame))
    columns, index = dict[str, Any](), None
    for table, column, frame in [*_of_simbench(net), *_of_controllers(net), *given]:
        if frame.columns.empty:
            continue
        place = f"the profile of {table}.{column}"
        if strangers := [e for e in frame.columns if table not in net or e not in net[table].index]:
            raise InputError(
                f"{place}: net.{table} has no index {some(strangers)}. "
                "Label each column with its element's index."
            )
        if time_steps is not None:
            if missing := [step for step in time_steps if step not in frame.index]:
                raise InputError(f"{place}: it has no time step {some(missing)}. Add the rows.")
            frame = frame.loc[list(time_steps)]
        if index is not None and not frame.index.equals(index):
            raise InputError(
                f"{place}: its time steps differ from the other profiles'. "
                "Give all the same index, or pass time_steps."
            )
        index, values = frame.index, frame.apply(pd.to_numeric, errors="coerce").to_numpy(float)
        if not len(values) or not np.isfinite(values).all():
            row, own = np.argwhere(~np.isfinite(values))[0] if len(values) else (None, 0)
            step = "any" if row is None else index[row]
            raise InputError(
                f"{place}: element {frame.columns[own]} has no number at time step {step}. "
                "Fill in the gap."
            )
        columns |= {f"{table}.{column}.{e}": own for e, own in zip(frame.columns, values.T)}
    return pd.DataFrame(columns, index), None if index is None else _minutes(net, index)
