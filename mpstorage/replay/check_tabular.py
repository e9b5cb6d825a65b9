"""pandapower's own power flow of a pandapower or MATPOWER network, for `check`."""

import copy
from typing import Any

import numpy as np

from mpstorage.errors import PowerFlowError
from mpstorage.formats.pandapower.completed import with_sequence_data
from mpstorage.formats.pandapower.rows import PROFILES
from mpstorage.formats.tabular.feeder import TabularFeeder
from mpstorage.replay.in_pandapower import PRECISE, bus_voltages, passive_net, quiet

_BEYOND_THREE_PHASES = ("gen", "trafo3w", "ward", "xward", "motor", "impedance")


def reference(feeder: TabularFeeder) -> tuple[TabularFeeder, str, dict[str, complex], list[str]]:
    """The feeder as it can be compared, the engine's name, its node voltages, and any notes."""
    import pandapower as pp

    with quiet():
        try:
            found = (
                _of_pandapower(feeder) if isinstance(feeder.tables, dict) else _of_matpower(feeder)
            )
        except (
            pp.LoadflowNotConverged,
            UserWarning,
            ValueError,
            FloatingPointError,
            NotImplementedError,
        ) as error:
            raise PowerFlowError(
                f"{feeder.path}: pandapower finds no power flow for this network ({error}). "
                "Run pandapower.diagnostic on it."
            ) from None
    return found


def _of_matpower(feeder: TabularFeeder) -> tuple[TabularFeeder, str, dict[str, complex], list[str]]:
    import pandapower as pp

    net, buses, offers = passive_net(feeder.system), list(feeder.system.kv), feeder.terms.offers
    for item in feeder.system.injections:
        mva, bus = item.kva[0] / 1000, buses.index(item.bus)
        if item.name in offers and offers[item.name].usual_pu:
            pp.create_gen(net, bus, -mva.real, item.usual_pu)
        else:
            pp.create_load(net, bus, mva.real, mva.imag)
    pp.runpp(net, **PRECISE)
    return (
        feeder,
        "pandapower runpp",
        dict(zip((f"{bus}.1" for bus in buses), bus_voltages(net))),
        [],
    )


def _of_pandapower(
    feeder: TabularFeeder,
) -> tuple[TabularFeeder, str, dict[str, complex], list[str]]:
    import pandapower as pp

    net, system, notes = copy.deepcopy(feeder.tables), feeder.system, []
    for key, values in net.get(PROFILES, {}).items():
        table, column, index = key.split(".")
        net[table].loc[int(index), column] = values[0]
    net.user_pf_options, engine = {}, "runpp"
    dependent = {item.bus for item in system.injections if any(item.shares)}
    if any(len({i.shares for i in system.injections if i.bus == bus}) > 1 for bus in dependent):
        notes.append(
            "runpp gives everything at a bus its loads' mean ZIP shares; here each has its own."
        )
    unbalanced = any(item.phase is not None for item in system.injections) and not system.balanced
    if (
        unbalanced
        and not dependent
        and _suits_three_phases(three := with_sequence_data(net, **feeder.options.given()))
    ):
        # runpp_3ph skips storage, and stops at a mismatch in pu of sn_mva.
        on = three.storage[three.storage.in_service]
        pp.create_loads(three, on.bus, on.p_mw * on.scaling, on.q_mvar * on.scaling, type="wye")
        three.sn_mva = system.total_kva / 1e5
        pp.runpp_3ph(three, numba=False, max_iteration=100)
        table, engine = three.res_bus_3ph, "runpp_3ph"
        phases = [
            table[f"vm_{p}_pu"] * np.exp(1j * np.radians(table[f"va_{p}_degree"])) for p in "abc"
        ]
    else:
        if unbalanced:
            feeder = feeder.with_options(feeder.options.replace(balanced=True))
            notes.append(
                "runpp_3ph cannot solve this network, so its balanced equivalent is compared."
            )
        pp.runpp(net, **PRECISE)
        table = net.res_bus
        phases = [bus_voltages(net) * np.exp(-2j * np.pi / 3 * k) for k in range(3)]
    voltages = {
        f"{system.aliases.get(str(bus))}.{k}": complex(v)
        for k, own in enumerate(phases, 1)
        for bus, v in zip(table.index, own)
    }
    return feeder, f"pandapower {engine}", voltages, notes


def _suits_three_phases(net: Any) -> bool:
    return (
        not any(net[table].in_service.any() for table in _BEYOND_THREE_PHASES)
        and net.trafo.vector_group.isin(("Dyn", "YNyn")).all()
        and not (net.switch.z_ohm > 0).any()
    )
