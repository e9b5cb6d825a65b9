"""An OpenDSS Storage element as a unit to dispatch."""

from typing import Any

import numpy as np

from mpstorage.formats.opendss.devices import is_delta
from mpstorage.formats.opendss.engine import Engine, phasors
from mpstorage.formats.opendss.shapes import Library
from mpstorage.network.topology import NEUTRAL_BELOW_PU
from mpstorage.study.storage import Storage


def read_storage(engine: Engine, name: str, notes: list[str]) -> Storage:
    """The circuit must be solved, to tell a neutral from a second phase."""
    engine.select(name)
    element, number = engine.dss.CktElement, engine.number
    conductors, volts = element.NodeOrder(), np.abs(phasors(element.Voltages()))
    count = element.NumPhases()
    wiring: dict[str, Any] = {
        "phases": conductors[:count],
        "connection": "wye",
        "neutral": conductors[-1],
    }
    if (count == 1 and volts[1] > NEUTRAL_BELOW_PU * volts[0]) or (count > 1 and is_delta(engine)):
        wiring = {"phases": [c for c in conductors if c], "connection": "three-wire"}
        if count == 2:
            notes.append(f"{name} is an open delta; it is dispatched as a three-wire converter.")
    rated_kw, kva, capacity = number("kwrated"), number("kva"), number("kwhrated")
    keys = {
        "name": name.split(".", 1)[1],
        "bus": element.BusNames()[0].split(".")[0],
        "control": "balanced",
        "rating_kva": kva,
        "q_min_kvar": -number("kvarmax"),
        "q_max_kvar": number("kvarmaxabs"),
        "energy_kwh": capacity,
        "reserve_kwh": capacity * number("%reserve") / 100,
        "initial_kwh": min(capacity, number("kwhstored")),
        "external_kw": rated_kw * number("%idlingkw") / 100,
    }
    # OpenDSS limits the terminal's power, and the idling loss lies between that and the buffer.
    most, idling = rated_kw * number("%kwrated") / 100, float(keys["external_kw"])
    keys |= {"charge_kw": max(0.0, most - idling), "discharge_kw": most + idling}
    charge, discharge = number("%effcharge") / 100, number("%effdischarge") / 100
    if max(number("%cutin"), number("%cutout"), number("%pminnovars"), number("%pminkvarmax")) > 0:
        notes.append(f"{name}: its cut-in and least-power thresholds are not modelled.")
    if (curve := Library(engine).curve(engine.text("effcurve"))) is not None:
        inverter = float(curve(np.array([min(1.0, rated_kw / kva)]))[0])
        charge, discharge = charge * inverter, discharge * inverter
        notes.append(
            f"{name}: its efficiency curve is taken at rated power ({inverter:.1%}) for every "
            "power. Override the efficiencies or r_pu in the study to fit it otherwise."
        )
    return Storage(
        **keys,
        **wiring,
        charge_efficiency=min(charge, 1.0),
        discharge_efficiency=min(discharge, 1.0),
    )
