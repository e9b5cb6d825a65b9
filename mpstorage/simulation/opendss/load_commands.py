"""DSS commands that make loads follow powers by step: those of meters, or of a network's tables."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from mpstorage.case.case import Case
from mpstorage.case.schedule import Schedule
from mpstorage.feeder.devices import Load
from mpstorage.feeder.interface import DssCircuit
from mpstorage.io.opendss.syntax import quoted
from mpstorage.network.arrays import Phasors, Reals
from mpstorage.simulation.opendss.feeder_commands import (
    PREFIX,
    Commands,
    _points,
    add_device_power,
    engine_mode,
)


def add_meters(script: Commands, case: Case) -> None:
    """A load becomes one of 1 kW and 1 kvar, with a shape of its kW and kvar."""
    metered = ((name, kva) for name, kva in case.profiles.items() if np.iscomplexobj(kva))
    for number, (name, kva) in enumerate(metered, 1):
        load = case.feeder.device[name]
        assert isinstance(load, Load)
        factor = load.growth * (load.multiplier if case.study.profiles.load_scale is None else 1)
        if load.fixed_kvar or not factor:  # no shape reaches it
            add_device_power(script, load, kva)
            continue
        shape, relative = f"{PREFIX}meter{number}", kva / factor
        script.setup += [
            f"New Loadshape.{shape} {_points(case, mult=relative.real, qmult=relative.imag)}",
            f"Edit {quoted(name)} {engine_mode(case)}={shape} status=variable kW=1 kvar=1",
        ]
    add_unequal_phases(script, case)


def add_unequal_phases(script: Commands, case: Case) -> None:
    """A single-phase copy of a load draws what that phase draws above its equal share."""
    feeder, network = case.feeder, case.feeder.network
    owners = (
        {port: device for device in feeder.devices for port in device.ports} if case.unequal else {}
    )
    for number, kva in case.unequal.items():
        load, port, name = owners[number], feeder.ports[number], f"Load.{PREFIX}phase{number}"
        original = feeder.dss_name(load.name)
        first = port.across[0][0]
        wires = [str(network.number[node]) for node, _ in port.across] + ["0"]
        bus = ".".join([network.buses[network.bus[first]], *wires[:2]])
        script.setup.append(
            f"New {name} like={quoted(original.partition('.')[2])} phases=1 conn=wye "
            f"bus1={quoted(bus)} kv={float(port.rated_pu * network.base_kv[first])!r}"
        )
        add_device_power(script, replace(load, name=name), kva)


def device_powers(case: Case, schedule: Schedule) -> Mapping[str, Phasors]:
    """The nominal power of every load and generator, step by step."""
    moved = (item.device.name for item in case.dispatchable)
    planned = dict(zip(moved, schedule.injections[:, case.leg_count :].T))
    return ChainMap(planned, case.power)  # type: ignore[arg-type]


def source_levels(case: Case, schedule: Schedule) -> dict[str, Reals]:
    usual = {source.name: source.levels(case.sample) for source in case.feeder.sources}
    return {**usual, **schedule.positions.levels}


def add_tables(script: Commands, case: Case, circuit: DssCircuit, schedule: Schedule) -> None:
    script.setup += [
        f"Disable {case.feeder.dss_name(d.name)}" for d in case.feeder.devices if d.replaced
    ]
    for name, kva in (powers := device_powers(case, schedule)).items():
        if (kva != case.feeder.device[name].kva).any():
            script.set_power(case.feeder.dss_name(name), partial(powers.__getitem__, name))
    add_unequal_phases(script, case)
    for name, levels in source_levels(case, schedule).items():
        script.edit(circuit.sources[name], {"pu": levels})
