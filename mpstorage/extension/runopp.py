"""A multi-period, unbalanced optimal power flow in pandapower's idiom."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mpstorage.errors import InputError
from mpstorage.extension.tables import result_tables
from mpstorage.formats.pandapower.importer import from_pandapower
from mpstorage.formats.pandapower.profiles import Profiles, gather
from mpstorage.formats.result import Result
from mpstorage.operation.solve import solve
from mpstorage.replay.validate import validate
from mpstorage.solvers.methods import Customize
from mpstorage.study.schema import Study


def runopp_3ph(
    net: Any,
    profiles: Profiles | None = None,
    price: Any = None,
    *,
    export_price: Any = None,
    time_steps: Sequence[Any] | None = None,
    step_minutes: float | None = None,
    customize: Customize | None = None,
    **study: Any,
) -> Result:
    """Dispatch a network's storage and whatever else is controllable, and validate the result.

    `profiles` and `time_steps` are those of `from_pandapower`. A price is per MWh: one number,
    or one per time step. Any other keyword is a table of a study, as `limits={"v_min_pu": 0.95}`.
    The network's `res_*_3ph` tables are filled, indexed by time step and element.
    """
    if isinstance(net, str) or not isinstance(net, dict):
        raise InputError("runopp_3ph takes a pandapowerNet. For a file, use Study(feeder=path).")
    feeder, times = (
        from_pandapower(net, profiles, time_steps),
        gather(net, profiles, time_steps)[0].index,
    )
    prices = {
        key: value
        for key, value in (("price", price), ("export_price", export_price))
        if value is not None
    }
    horizon = dict(study.pop("horizon", {}))
    for key, value in prices.items():
        if isinstance(value, pd.Series):
            prices[key] = value = _at(value, times if len(times) else time_steps, key)
            times = times if len(times) else value.index
    if step_minutes is None and isinstance(times, pd.DatetimeIndex) and len(times) > 1:
        strides = (times[1:] - times[:-1]).total_seconds().to_numpy() / 60
        horizon.setdefault(
            "step_minutes", strides[0] if np.ptp(strides) == 0 else [*strides, strides[-1]]
        )
    elif step_minutes is not None:
        horizon["step_minutes"] = step_minutes
    if time_steps is not None and not len(times):
        times, horizon["steps"] = pd.Index(time_steps), len(time_steps)
    result = solve(Study(feeder=feeder, horizon=horizon, profiles=prices, **study), customize)
    if not (verdict := validate(result)).passed:
        warnings.warn(f"The schedule failed validation: {' '.join(verdict.failures)}", stacklevel=2)
    steps = len(result.steps)
    net.update(result_tables(result, times if len(times) == steps else pd.RangeIndex(steps)))
    net["res_cost"], net["OPF_converged"] = result.cost, True
    return result


def _at(values: pd.Series, times: Any, name: str) -> pd.Series:
    """By label where the labels fit, else by position."""
    if times is not None and pd.Index(times).isin(values.index).all():
        return values.loc[list(times)]
    if (
        times is not None
        and isinstance(values.index, pd.DatetimeIndex)
        and isinstance(times, pd.DatetimeIndex)
    ):
        raise InputError(f"{name}: its times do not cover the profiles'. Reindex it to theirs.")
    return values
