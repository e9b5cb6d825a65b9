"""A schedule as arrays, and the tables in which people read it."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mpstorage.case.case import Case
from mpstorage.case.parts import PIECE_NODE_STEPS
from mpstorage.case.placement import ALL_PHASES
from mpstorage.errors import InputError
from mpstorage.feeder.interface import Positions
from mpstorage.network.arrays import Phasors, Reals
from mpstorage.parallel.spill import read_steps


@dataclass(frozen=True, eq=False)
class Schedule:
    """What the units and devices are told to do, and the voltages that the plan expects."""

    injections: Phasors  # (steps, injections)
    charge_kw: Reals  # (steps, units)
    discharge_kw: Reals
    energy_kwh: Reals
    initial_kwh: Reals  # (units,)
    voltage: Phasors  # (steps, nodes)
    positions: Positions


def _table(steps: int, labels: dict[str, list[object]], **columns: Reals) -> pd.DataFrame:
    """One row per step and label, from (steps, labels) arrays."""
    count = len(next(iter(labels.values())))
    return pd.DataFrame(
        {"step": np.repeat(np.arange(steps), count)}
        | {key: names * steps for key, names in labels.items()}
        | {key: np.ravel(values) + 0.0 for key, values in columns.items()}
    )


def _by_leg(values: list[Reals]) -> Reals:
    return np.concatenate([np.empty(0), *values])


def terminal_voltages(case: Case, voltage: Phasors) -> Phasors:
    """(steps, legs) across each converter phase."""
    rows, size = case.measurements.terminal_rows, max(1, PIECE_NODE_STEPS // voltage.shape[1])
    runs = (read_steps(voltage, range(t, t + size)) for t in range(0, len(voltage), size))
    return np.vstack([(rows @ run.T).T for run in runs])


def converter_tables(case: Case, schedule: Schedule) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tables `converter` and `storage`."""
    units, power = case.units, schedule.injections[:, : case.leg_count]
    voltage = np.abs(terminal_voltages(case, schedule.voltage))
    current = np.abs(power) / np.maximum(voltage, 1e-12)
    resistance = _by_leg([unit.impedance(unit.r_pu) for unit in units])
    reactance = _by_leg([unit.impedance(unit.x_pu) for unit in units])
    converter = _table(
        case.steps,
        {
            "storage": [unit.name for unit in units for _ in unit.phases],
            "phase": [phase for unit in units for phase in unit.phases],
        },
        p_kw=power.real,
        q_kvar=power.imag,
        current_a=current / _by_leg([np.full(len(u.phases), u.base_kv) for u in units]),
        voltage_pu=voltage,
        copper_loss_kw=resistance * current**2,
    )
    if case.feeder.network.balanced:
        converter = converter.loc[converter.index.repeat(3)].reset_index(drop=True)
        converter["phase"] = list(ALL_PHASES) * (len(converter) // 3)
        converter[["p_kw", "q_kvar", "current_a", "copper_loss_kw"]] /= 3
    beyond = power.imag - reactance * current**2
    internal = [
        beyond[:, legs].sum(axis=1) - unit.external_kvar * unit.status
        for unit, legs in zip(units, case.legs)
    ]
    storage = _table(
        case.steps,
        {"storage": [unit.name for unit in units]},
        charge_kw=schedule.charge_kw,
        discharge_kw=schedule.discharge_kw,
        energy_kwh=schedule.energy_kwh,
        internal_kvar=np.transpose(internal),
    )
    return converter, storage


def _device_names(case: Case) -> list[str]:
    return [*(item.device.name for item in case.dispatchable), *case.followed]


def device_table(case: Case, schedule: Schedule, idle: Case, without: Phasors) -> pd.DataFrame:
    """`idle` is the case without storage, and `without` its injections."""
    followed = [schedule.positions.power[name] for name in case.followed]
    power = np.column_stack([schedule.injections[:, case.leg_count :], *followed])
    usual = np.column_stack([case.usual[:, case.leg_count :], *followed])
    alone = [idle.positions.power[name] for name in case.followed]
    before = np.column_stack([without[:, case.leg_count :], *alone])
    return _table(
        case.steps,
        {"device": list(_device_names(case))},
        p_kw=power.real,
        q_kvar=power.imag,
        usual_p_kw=usual.real,
        p_kw_without_storage=before.real,
        q_kvar_without_storage=before.imag,
    )


def control_table(steps: int, positions: Positions) -> pd.DataFrame:
    settings = {**positions.settings, **{n: pu[:, None] for n, pu in positions.levels.items()}}
    parts = [
        (name, k + 1) for name, positions in settings.items() for k in range(positions.shape[1])
    ]
    return _table(
        steps,
        {"element": [name for name, _ in parts], "part": [part for _, part in parts]},
        position=np.hstack([np.empty((steps, 0)), *settings.values()]),
    )


def by_step(
    table: pd.DataFrame, keys: list[str], wanted: list[tuple[object, ...]], steps: int, column: str
) -> Reals:
    """(steps, wanted) from a long table."""
    labels = (
        np.tile(np.array([key[k] for key in wanted], object), steps) for k in range(len(keys))
    )
    index = pd.MultiIndex.from_arrays(
        [np.repeat(np.arange(steps), len(wanted)), *labels], names=["step", *keys]
    )
    found = table.set_index(["step", *keys])[column]
    values = found[~found.index.duplicated(keep=False)].reindex(index).to_numpy(float)
    if not np.isfinite(values).all():
        step, *key = index[int(np.argmin(np.isfinite(values)))]
        raise InputError(
            f"the result has no single {column} for {' '.join(map(str, key))} at step {step}. "
            "Restore its tables, or solve the study again."
        )
    return values.reshape(steps, len(wanted))


def by_leg(case: Case, converter: pd.DataFrame, column: str) -> Reals:
    """(steps, legs) of a power in the table `converter`."""
    balanced = case.feeder.network.balanced
    keys: list[tuple[object, ...]] = [
        (u.name, p) for u in case.units for p in (ALL_PHASES if balanced else u.phases)
    ]
    values = by_step(converter, ["storage", "phase"], keys, case.steps, column)
    return values.reshape(case.steps, case.leg_count, case.feeder.network.phases_per_conductor).sum(
        axis=2
    )


def schedule_from(
    case: Case, tables: dict[str, pd.DataFrame], initial_kwh: dict[str, float], voltage: Phasors
) -> Schedule:
    """The inverse of the tables above."""
    steps, controls = case.steps, tables["controls"]

    names: list[tuple[object, ...]] = [(name,) for name in _device_names(case)]
    legs, devices = (
        read("p_kw") + 1j * read("q_kvar")
        for read in (
            partial(by_leg, case, tables["converter"]),
            partial(by_step, tables["devices"], ["device"], names, steps),
        )
    )
    moved = len(case.dispatchable)
    charge, discharge, energy = (
        by_step(tables["storage"], ["storage"], [(u.name,) for u in case.units], steps, key)
        for key in ("charge_kw", "discharge_kw", "energy_kwh")
    )
    settings = {
        name: by_step(
            controls, ["element", "part"], [(name, k + 1) for k in range(count)], steps, "position"
        )
        for name, count in controls.groupby("element", sort=False).part.max().items()
    }
    levels = {
        name: settings.pop(name)[:, 0]
        for name in case.feeder.terms.free_sources
        if name in settings
    }
    return Schedule(
        injections=np.hstack([legs, devices[:, :moved]]),
        charge_kw=charge,
        discharge_kw=discharge,
        energy_kwh=energy,
        initial_kwh=np.array(
            [initial_kwh[u.name] if u.spec.final == "cyclic" else u.initial_kwh for u in case.units]
        ),
        voltage=voltage,
        positions=Positions(
            settings, dict(zip(case.followed, devices[:, moved:].T)), levels=levels
        ),
    )
