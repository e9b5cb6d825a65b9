"""The nominal power of a feeder's devices, worked out when it is asked for.

Kept as arrays, a year of them would take as much memory as a year of voltages.
"""

from collections.abc import Iterator, Mapping

from mpstorage.feeder.devices import PvSystem
from mpstorage.feeder.interface import Feeder
from mpstorage.feeder.timeline import Sampler
from mpstorage.network.arrays import Phasors, Reals


class DevicePowers(Mapping[str, Phasors]):
    """(steps,) kVA by name, of the devices that follow rules we know."""

    def __init__(
        self,
        feeder: Feeder,
        sample: Sampler,
        profiles: Mapping[str, Reals],
        known: Mapping[str, Phasors] | None = None,
    ) -> None:
        """`known` powers take the place of a device's own."""
        self._feeder, self._sample, self._profiles = feeder, sample, profiles
        self._known = known or {}

    def read_shapes(self) -> None:
        """So that the sampler knows every shape in use, which validation then reads again."""
        for device in (self._feeder.device[name] for name in self):
            shaped = device.shapes and device.name not in self._profiles
            if shaped or isinstance(device, PvSystem):
                self[device.name]

    def __contains__(self, name: object) -> bool:
        device = self._feeder.device.get(str(name))
        return device is not None and not (device.stand_in or device.replaced)

    def __getitem__(self, name: str) -> Phasors:
        if name in self._known or name not in self:
            return self._known[name]
        return self._feeder.device[name].power(self._sample, self._profiles.get(name))

    def __iter__(self) -> Iterator[str]:
        return (d.name for d in self._feeder.devices if not (d.stand_in or d.replaced))

    def __len__(self) -> int:
        return sum(1 for _ in self)
