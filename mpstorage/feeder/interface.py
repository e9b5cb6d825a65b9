"""An imported feeder: its network, what connects to it, and what import had to say.

Each format has a subclass in `io/`, which overrides the methods under "What differs by format".
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mpstorage.errors import InputError
from mpstorage.feeder.devices import Device, Source
from mpstorage.feeder.dispatch_terms import Terms
from mpstorage.feeder.timeline import Sampler, Shape, Timeline
from mpstorage.network.arrays import Phasors, Reals
from mpstorage.network.circuit import Conditions, Network, Port
from mpstorage.network.powerflow import Flow, PowerFlow
from mpstorage.network.regulation import Hold, regulated
from mpstorage.network.topology import Wiring
from mpstorage.storage.unit import Storage

SAVED_NET, SAVED_CIRCUIT = "network.json", "network.dss"  # beside a result


@dataclass(frozen=True)
class Automation:
    """The circuit's own controls, by name."""

    mode: str = "off"  # the engine's control mode
    switched: tuple[str, ...] = ()  # transformers and capacitors that controls move
    switching: tuple[str, ...] = ()  # the controls that move them
    storage: tuple[str, ...] = ()  # controls that dispatch storage
    hold: tuple[str, ...] = ()  # commands that put the switched elements as imported
    left_at: tuple[str, float] = ("snap", 0.0)  # the engine's mode and hour at the script's end
    direct: bool = False  # the script's solution is the direct one, with loads as admittances


@dataclass(frozen=True, eq=False)
class Positions:
    """What the feeder's controls do, step by step."""

    settings: Mapping[str, Reals] = field(default_factory=dict)  # (steps, windings or stages)
    power: Mapping[str, Phasors] = field(default_factory=dict)  # of devices with a stand-in
    admittance: Mapping[str, Sequence[Phasors]] = field(default_factory=dict)  # by step
    levels: Mapping[str, Reals] = field(default_factory=dict)  # pu, of sources that are free

    @classmethod
    def joined(cls, parts: Sequence["Positions"]) -> "Positions":
        """One run of steps after another."""
        first = parts[0]
        return cls(
            {name: np.vstack([part.settings[name] for part in parts]) for name in first.settings},
            {name: np.hstack([part.power[name] for part in parts]) for name in first.power},
            {
                name: [y for part in parts for y in part.admittance[name]]
                for name in first.admittance
            },
            {name: np.hstack([part.levels[name] for part in parts]) for name in first.levels},
        )

    def part(self, steps: range) -> "Positions":
        span = slice(steps.start, steps.stop)
        tables = (self.settings, self.power, self.admittance, self.levels)
        parts: Any = ({name: values[span] for name, values in table.items()} for table in tables)
        return Positions(*parts)

    def operations(self) -> int:
        """How often, from one step to the next, a tap changer or capacitor moves."""
        return sum(int(np.diff(s, axis=0).any(axis=1).sum()) for s in self.settings.values())


class ProfileRows(NamedTuple):
    """The rows of the profiles that a network of tables brings with it."""

    length: int
    step_minutes: float | None
    times: Any  # of the rows as one span, if they say when they are


class DssCircuit:
    """OpenDSS elements for a network that has no script."""

    commands: list[str]
    owners: dict[str, str]  # for each delivery element, the branch it is part of
    sources: dict[str, str]  # the element of each supply


@dataclass(frozen=True, eq=False, repr=False)
class Feeder:
    """A feeder as `from_opendss` and its like return it. Pass it to `Study`.

    `name`, `path`, `storage`, `notes` and `unsupported` are for users; the rest is internal.
    """

    name: str
    path: Path
    network: Network
    ports: tuple[Port, ...]
    devices: tuple[Device, ...]
    sources: tuple[Source, ...]
    storage: tuple[Storage, ...] = ()
    notes: tuple[str, ...] = ()  # what was approximated or assumed
    unsupported: tuple[str, ...] = ()  # what cannot be modelled; such a feeder is not optimised
    dead_buses: frozenset[str] = frozenset()
    price: Shape | float = 25.0
    mode: str = "none"  # the time mode that the script leaves set
    normal_voltage: tuple[float, float] = (0.95, 1.05)
    automation: Automation = Automation()
    preparation: tuple[str, ...] = ()  # commands that make the circuit what was imported
    terms: Terms = field(default_factory=Terms)
    aliases: Mapping[str, str] = field(default_factory=dict)  # other names of buses
    no_load_deg: tuple[float, ...] = ()  # by bus, where generators hold voltages
    coordinates: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by bus
    import_seconds: float = 0.0
    script_base_kv: Reals | None = None  # by node, if the network's bases are not the script's
    groundwork: tuple[str, ...] = ()  # of the preparation, what the reference of `check` takes too
    first_hour: float = 0.0  # the time of day at which its shapes begin
    profile_rows: ProfileRows | None = None

    def __getstate__(self) -> dict[str, object]:
        """Without what is cached, since factorisations cannot be pickled."""
        return {key.name: getattr(self, key.name) for key in fields(self)}

    def __repr__(self) -> str:
        return f"<Feeder {self.name}: {len(self.network.buses)} buses, {len(self.network)} nodes>"

    @cached_property
    def device(self) -> dict[str, Device]:
        return {device.name: device for device in self.devices}

    @property
    def shaped(self) -> list[Device | Source]:
        """Everything that can follow a shape."""
        return [*self.devices, *self.sources]

    def conditions(
        self, sample: Sampler, power: Mapping[str, Phasors], positions: Positions, spare: int = 0
    ) -> Conditions:
        """Conditions at the given device powers, with `spare` idle ports after the feeder's."""
        steps = len(sample.timeline)
        nominal = np.zeros((steps, len(self.ports) + spare), complex)
        for name, kva in power.items():
            ports = self.device[name].ports
            nominal[:, ports.start : ports.stop] = kva[:, None] / len(ports)
        levels = (positions.levels.get(s.name, s.levels(sample)) for s in self.sources)
        drive = np.hstack([np.outer(level, s.drive_a) for level, s in zip(levels, self.sources)])
        if not positions.settings:
            return Conditions(nominal, drive, np.zeros(steps, int))
        table = np.hstack(list(positions.settings.values()))
        _, first, state = np.unique(table, axis=0, return_index=True, return_inverse=True)
        index = self.network.element_index
        states = tuple(
            {index[name]: by_step[step] for name, by_step in positions.admittance.items()}
            for step in first
        )
        return Conditions(nominal, drive, state.ravel(), states)

    @cached_property
    def snapshot(self) -> PowerFlow:
        """The feeder at one instant, with no shape applied and its controls as imported."""
        sample = Sampler(Timeline(np.ones(1)), "none")
        power = {d.name: np.full(1, d.kva) if d.stand_in else d.power(sample) for d in self.devices}
        conditions = self.conditions(sample, power, Positions())
        return PowerFlow(self.network, self.ports, conditions, self.terms.regulates)

    def left_alone(self, system: PowerFlow, power: Phasors) -> Flow:
        """The flow at these port powers, with generators holding their usual voltages."""
        if not self.terms.regulates:
            return system.solve(power)
        holds = [
            Hold(self.device[name].ports, o.usual_pu, (o.kw[0].values.min(), o.kw[1].values.max()))
            for name, o in self.terms.offers.items()
            if name not in self.terms.kvar_per_kw
        ]
        return regulated(system, power, holds, np.array(self.no_load_deg))

    @cached_property
    def wiring(self) -> Wiring:
        voltage = self.snapshot.unloaded().voltage[0]
        return Wiring(self.network, voltage, [port.across for port in self.ports])

    def shape_mode(self) -> str:
        """The script's own time mode, or else the one that gives most elements a shape."""
        if self.mode != "none":
            return self.mode
        count = {
            mode: sum(mode in item.shapes for item in self.shaped)
            for mode in ("daily", "yearly", "duty")
        }
        best = max(count, key=count.__getitem__)
        return best if count[best] else "daily"

    # What differs by format

    has_script: ClassVar[bool] = False  # OpenDSS runs the user's own file

    @property
    def circuit(self) -> DssCircuit | None:
        """What OpenDSS runs in place of a script, if it can express the network."""
        return None

    @property
    def in_opendss(self) -> bool:
        return self.has_script or self.circuit is not None

    def load_into(self, engine: Any) -> "Feeder":
        """Put its circuit in an OpenDSS engine. Gives the feeder as `portable` would."""
        raise NotImplementedError

    def dss_name(self, device: str) -> str:
        """The element of that circuit which is this device."""
        return device

    def script_text(self) -> str:
        """That circuit as a script of its own."""
        raise InputError("to_opendss takes a feeder from from_pandapower or from_matpower.")

    def with_options(self, options: Any) -> "Feeder":
        """As a study's `[network]` table has it read."""
        return self

    def label(self, element: str) -> Any:
        """Another name that the user's file gives an element, or None."""
        return None

    def portable(self) -> "Feeder":
        """The same feeder, fit to be simulated on a machine that does not have its files."""
        return self

    def content(self) -> object:
        """Whatever changes when its files do."""
        return self.path.read_bytes()

    def saved_files(self) -> dict[str, str]:
        """By file name, the text that a result keeps of it."""
        return {}
