"""The IEEE 14-bus network of the papers, from pandapower's `case14` and published figures."""

from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as pn

# The summer weekday of the IEEE reliability test system, in percent of the peak, by hour.
RTS_HOURS = (
    64,
    60,
    58,
    56,
    56,
    58,
    64,
    76,
    87,
    95,
    99,
    100,
    99,
    100,
    100,
    97,
    96,
    96,
    93,
    92,
    92,
    93,
    87,
    72,
)
# PGLib-OPF v19.05 (University of Washington, CC BY 4.0), by generator: most MW, least and most
# Mvar, and price per MWh. Its branch and angle limits never bind here.
PGLIB = (
    (340, 0, 10, 7.920951),
    (59, -30, 30, 23.269494),
    (0, 0, 40, 0),
    (0, -6, 24, 0),
    (0, -6, 24, 0),
)
QUADRATIC_PRICE = 0.2
GETH_BUS = 12  # the paper's bus 13
# Z = 0.1 + j0.01 on the system's 100 MVA is ten times that on the unit's 1000 MVA.
GETH_UNIT = {
    "rating_kva": 1e6,
    "energy_kwh": 2e5,
    "initial_kwh": 1e3,
    "final": "free",
    "charge_kw": 1e5,
    "discharge_kw": 7.5e4,
    "charge_efficiency": 0.85,
    "discharge_efficiency": 0.9,
    "r_pu": 1.0,
    "x_pu": 0.1,
}


def rts_day() -> list[float]:
    """Interpolated to quarter hours."""
    return list(np.interp(np.arange(96) / 4, range(25), [*RTS_HOURS, RTS_HOURS[0]]) / 100)


def free_source() -> Any:
    """`case14` with the slack's voltage a decision, as in an optimal power flow."""
    net = pn.case14()
    net.ext_grid["controllable"] = True
    return net


def geth() -> Any:
    net = free_source()
    net.poly_cost = net.poly_cost[:0]
    machines = [("ext_grid", 0), *(("gen", index) for index in net.gen.index)]
    for (table, index), (mw, least, most, price) in zip(machines, PGLIB):
        net[table].loc[index, ["max_p_mw", "min_q_mvar", "max_q_mvar"]] = mw, least, most
        pp.create_poly_cost(net, index, table, price, cp2_eur_per_mw2=QUADRATIC_PRICE)
    return net
