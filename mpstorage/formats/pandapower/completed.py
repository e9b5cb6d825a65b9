"""A network made fit for pandapower's own `runpp_3ph`."""

import copy
from typing import Any

from mpstorage.formats.pandapower.importer import line_zero_sequence
from mpstorage.formats.pandapower.rows import Tables
from mpstorage.formats.pandapower.transformers import assumed_windings, windings_of
from mpstorage.formats.tabular.typical import source_data
from mpstorage.study.schema import NetworkOptions

NO_MAGNETISING_PERCENT = 1e11


def with_sequence_data(net: Any, **network: Any) -> Any:
    """A copy of a network with the data that mpstorage assumes, so that `runpp_3ph` agrees.

    The keywords are those of a study's `[network]` table. Loads and sgens get the `type` without
    which `runpp_3ph` skips them.
    """
    options, net = NetworkOptions(**network), copy.deepcopy(net)

    def fill(table: Any, values: dict[str, Any]) -> None:
        for column, value in values.items():
            table[column] = (
                table[column].where(table[column].notna(), value) if column in table else value
            )

    fill(net.line, line_zero_sequence(net.line, options))
    fill(net.ext_grid, source_data(net.ext_grid.bus.map(net.bus.vn_kv), options))
    groups = {
        row.index: windings_of(row, net) or assumed_windings(row.number("shift_degree", 0))
        for row in Tables(net).rows("trafo")
    }
    net.trafo["vector_group"] = [
        high.upper() + low for high, low in (groups.get(i, ("d", "yn")) for i in net.trafo.index)
    ]
    fill(
        net.trafo,
        {
            "vk0_percent": net.trafo.vk_percent,
            "vkr0_percent": net.trafo.vkr_percent,
            "mag0_percent": NO_MAGNETISING_PERCENT,
            "mag0_rx": 0.0,
            "si0_hv_partial": 0.5,
        },
    )
    for table in ("load", "sgen", "asymmetric_load", "asymmetric_sgen"):
        delta = net[table].type.astype(str).str.lower() == "delta"
        net[table]["type"] = delta.map({True: "delta", False: "wye"}).astype(object)
    return net
