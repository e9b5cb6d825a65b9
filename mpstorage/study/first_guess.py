"""A storage unit to start from, on a feeder that has none."""

import numpy as np

from mpstorage.study.devices import Load
from mpstorage.study.feeder import Feeder
from mpstorage.study.instruments import Instruments
from mpstorage.study.storage import Storage


def first_guess(feeder: Feeder) -> Storage:
    """A tenth of the load, at the weakest of the buses with most phases on the main level."""
    instruments, flow, network = (
        Instruments(feeder, (), False),
        feeder.snapshot.unloaded(),
        feeder.network,
    )
    voltage = instruments.read_flow(flow).voltage_pu[0]
    phases = np.array([len(feeder.wiring.phases(point.bus)) for point in instruments.points])
    level = np.array([network.base_kv[point.across[0][0]] for point in instruments.points]).round(3)
    fitting = (phases == min(3, phases.max())) & (voltage > 0.5)
    levels, counts = np.unique(level[fitting], return_counts=True)
    if fitting.any():
        fitting &= level == levels[counts.argmax()]
    bus = instruments.points[int(np.where(fitting, voltage, np.inf).argmin())].bus
    load = sum(device.kva.real for device in feeder.devices if isinstance(device, Load))
    kva = float(f"{max(load / 10, 5.0):.1g}")
    return Storage(bus=bus, rating_kva=kva, energy_kwh=4 * kva)
