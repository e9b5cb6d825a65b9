"""A result as pandapower's `res_*_3ph` tables: its names, units and signs, for every time step."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mpstorage.case.case import Case
from mpstorage.case.parts import part, pieces
from mpstorage.case.schedule import Schedule, schedule_from
from mpstorage.io.pandapower.feeder import PandapowerFeeder
from mpstorage.network.arrays import Phasors, Reals
from mpstorage.network.circuit import rows_across
from mpstorage.network.sequence import FORTESCUE
from mpstorage.parallel.spill import by_steps, read_steps, write_steps
from mpstorage.resolve.settle import resolve
from mpstorage.results.result import Result

Columns = dict[str, Reals]
_DEVICES = {
    "load": 1,
    "sgen": -1,
    "gen": -1,
    "asymmetric_load": 1,
    "asymmetric_sgen": -1,
    "storage": 1,
}


def _by_phase(pattern: str, values: Reals) -> Columns:
    return {pattern.format(phase): values[..., k] for k, phase in enumerate("abc")}


def _powers(kva: Phasors, end: str = "", kind: str = "") -> Columns:
    return _by_phase(f"p{kind}_{{}}{end}_mw", kva.real / 1000) | _by_phase(
        f"q{kind}_{{}}{end}_mvar", kva.imag / 1000
    )


def added_units(result: Result) -> dict[int, str]:
    """The units that are not in `net.storage`, by the indices that follow its own."""
    existing = result.study.feeder.tables.storage.index
    taken = {f"storage.{index}" for index in existing}
    names = (name for name in result.initial_kwh if name.lower() not in taken)
    return dict(enumerate(names, max(existing, default=-1) + 1))


class _State:
    """Arrays are (steps, elements, phases)."""

    def __init__(self, case: Case, schedule: Schedule, steps: range, added: dict[int, str]) -> None:
        span, voltage = slice(steps.start, steps.stop), read_steps(schedule.voltage, steps)
        self.case = case = part(case, steps)
        assert isinstance(case.feeder, PandapowerFeeder)
        self.feeder, self.net, self.network = case.feeder, case.feeder.tables, case.feeder.network
        self.flow = case.flow(schedule.injections[span], case.system.starting_at(voltage))
        self.energy_kwh = schedule.energy_kwh[span]
        self._added = added

    def names(self, table: str) -> dict[Any, str]:
        """Of its elements, by their index."""
        by_index = {index: f"{table}.{index}" for index in self.net[table].index}
        return by_index | self._added if table == "storage" else by_index

    def _three(self, values: Phasors, turn: bool, share: float) -> Phasors:
        """From a last axis of conductors. A balanced one stands for three."""
        if not self.network.balanced:
            return values.reshape(len(values), -1, 3)
        return values[..., None] * share * (FORTESCUE[:, 1] if turn else np.ones(3))

    def _gather(self, values: Phasors, places: list[int | None], missing: float) -> Phasors:
        padded = np.concatenate([values, np.full((len(values), 1, 3), missing)], axis=1)
        return padded[:, [-1 if place is None else place for place in places]]

    def at_buses(self) -> tuple[Phasors, Phasors]:
        """Voltage, and the power that loads, generators, shunts and sources draw."""
        network, flow, aliases = self.network, self.flow, self.feeder.aliases
        series = network.conductors_with_role("line", "transformer")
        drawn = -flow.voltage * np.conj((flow.current * series) @ network.incidence)
        index = {bus: i for i, bus in enumerate(network.buses)}
        labels = [str(bus) for bus in self.net.bus.index]
        voltage = self._gather(
            self._three(flow.voltage, True, 1),
            [index.get(aliases.get(b, "")) for b in labels],
            np.nan,
        )
        return voltage, self._gather(
            self._three(drawn, False, 1 / 3), [index.get(b) for b in labels], 0
        )

    def at_terminal(self, table: str, end: int) -> tuple[Phasors, Phasors]:
        """Power and kA into one end of each element."""
        network, wires = self.network, 1 if self.network.balanced else 3
        found = (network.element_index.get(f"{table}.{index}") for index in self.net[table].index)
        places = [None if i is None else network.first_conductor[i] // wires + end for i in found]
        power = self.flow.voltage[:, network.conductor_node] * np.conj(self.flow.current)
        amps = self.flow.current / network.conductor_kv / 1000
        return (
            self._gather(self._three(power, False, 1 / 3), places, 0),
            self._gather(self._three(amps, True, 1 / 3), places, 0),
        )

    def of_devices(self, table: str) -> Phasors:
        """The power that each draws from each phase, or between two for a delta."""
        case, power, number = self.case, self.flow.port_power, self.network.number
        found = np.zeros((case.steps, len(self.names(table)), 3), complex)
        first = len(self.feeder.ports)
        ports: dict[str, list[int]] = {}
        for device in self.feeder.devices:
            ports.setdefault(device.name.split(":")[0], []).extend(device.ports)
        for unit, legs in zip(case.units, case.legs):
            ports[unit.name] = list(range(first + legs.start, first + legs.stop))
        across = rows_across([port.across for port in case.system.ports], len(self.network))
        phase = number[across.real.argmax(axis=1)] - 1 if across.shape[0] else number
        for row, name in enumerate(self.names(table).values()):
            for port in ports.get(name, ()):
                if self.network.balanced:
                    found[:, row] += power[:, port, None] / 3
                else:
                    found[:, row, phase[port]] += power[:, port]
        return found


def _bus_columns(state: _State) -> Columns:
    voltage, drawn = state.at_buses()
    sequence = np.abs(voltage @ FORTESCUE.conj())
    return (
        _by_phase("vm_{}_pu", np.abs(voltage))
        | _by_phase("va_{}_degree", np.angle(voltage, deg=True))
        | _powers(drawn)
        | {"unbalance_percent": 100 * sequence[..., 2] / sequence[..., 1]}
    )


def _branch_columns(state: _State, table: str, ends: tuple[str, str]) -> Columns:
    (one, into_one), (other, into_other) = (state.at_terminal(table, end) for end in (0, 1))
    columns = (
        _powers(one, f"_{ends[0]}") | _powers(other, f"_{ends[1]}") | _powers(one + other, kind="l")
    )
    branches = {branch.name: branch.rating_a for branch in state.feeder.system.branches}
    rating = np.array(
        [branches.get(f"{table}.{index}", (np.inf,) * 2) for index in state.net[table].index]
    )
    currents = np.array([into_one, into_other])
    for end, ka in zip(ends, currents):
        columns |= _by_phase(f"i_{{}}_{end}_ka", np.abs(ka))
    if table == "line":
        neutral = np.abs(currents.sum(axis=-1))
        columns |= _by_phase("i_{}_ka", np.abs(currents).max(axis=0))
        columns |= {
            "i_n_from_ka": neutral[0],
            "i_n_to_ka": neutral[1],
            "i_n_ka": neutral.max(axis=0),
        }
    loading = (1e5 * np.abs(currents) / rating.T[:, None, :, None]).max(axis=0)
    return (
        columns
        | _by_phase("loading_{}_percent", loading)
        | {"loading_percent": loading.max(axis=-1)}
    )


def _columns(state: _State) -> Iterator[tuple[str, Columns]]:
    yield "bus", _bus_columns(state)
    for table, ends in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
        if len(state.net[table]):
            yield table, _branch_columns(state, table, ends)
    yield "ext_grid", _powers(-state.at_terminal("ext_grid", 0)[0])
    for table, sign in _DEVICES.items():
        kva = sign * state.of_devices(table)
        if table == "gen":  # a slack generator is a source
            kva -= state.at_terminal(table, 0)[0]
        total = kva.sum(axis=-1) / 1000
        columns = {"p_mw": total.real, "q_mvar": total.imag} | _powers(kva)
        if table == "storage":
            units = state.case.units
            share = {
                u.name: 100 * kwh / u.energy_kwh
                for u, kwh in zip(units, state.energy_kwh.T)
                if u.energy_kwh
            }
            columns["soc_percent"] = np.full(total.shape, np.nan)
            for row, name in enumerate(state.names(table).values()):
                columns["soc_percent"][:, row] = share.get(name, np.nan)
        yield table, columns


def result_tables(result: Result, times: Any) -> dict[str, pd.DataFrame]:
    case = resolve(result.study)
    schedule = schedule_from(case, result._tables(), result.initial_kwh, result.voltages.to_numpy())
    case, added = case.with_positions(schedule.positions), added_units(result)
    found: dict[str, Any] = {}
    labels = {}
    for steps in pieces(case):
        state = _State(case, schedule, steps, added)
        for table, columns in _columns(state):
            if names := list(state.names(table)):
                if table not in found:
                    found[table] = by_steps(case.steps * len(names), len(columns), float)
                    labels[table] = names, list(columns)
                rows = range(steps.start * len(names), steps.stop * len(names))
                write_steps(found[table], rows, np.column_stack([*map(np.ravel, columns.values())]))
    return {
        f"res_{table}_3ph": pd.DataFrame(
            found[table],
            pd.MultiIndex.from_product([times, names], names=["time_step", table]),
            columns,
            copy=False,
        )
        for table, (names, columns) in labels.items()
    }
