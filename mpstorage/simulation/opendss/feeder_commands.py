"""DSS commands that make the user's circuit follow a study's clock, profiles and devices."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from mpstorage.case.case import Case
from mpstorage.feeder.devices import Device, Load, Machine, PvSystem, Source
from mpstorage.feeder.interface import Positions
from mpstorage.feeder.timeline import SAME_HOUR, Shape
from mpstorage.io.opendss.controls import OFF, position_commands
from mpstorage.io.opendss.script.solves import TIME_MODES, clock
from mpstorage.io.opendss.shapes import VALUES_KEY
from mpstorage.io.opendss.syntax import array, quoted
from mpstorage.network.arrays import Phasors, Reals

PREFIX = "mpstorage_"  # of every name we add to a circuit
ANY_VOLTAGE = "vminpu=0.01 vmaxpu=10"
LINES_AT_ONCE = 200_000


class Commands:
    """Commands to give once, and commands to give before each step, which are kept as numbers."""

    def __init__(self, steps: int) -> None:
        self.setup: list[str] = []
        self._steps = steps
        self._varied: list[tuple[Callable[..., str], Callable[[], Iterable[Reals]]]] = []

    def vary(self, command: Callable[..., str], *values: Reals) -> None:
        """At each step, the command for that step's values."""
        self._varied.append((command, lambda: values))

    def edit(self, element: str, values: Mapping[str, Reals]) -> None:
        """Set these properties, in this order."""
        self.vary(_edit(element, values), *values.values())

    def set_power(self, element: str, kva: Phasors | Callable[[], Phasors]) -> None:
        """A function gives the powers when they are needed, so that not all loads' are held."""

        def values() -> tuple[Reals, Reals]:
            found = (kva() if callable(kva) else kva) + 0j
            return found.real, found.imag

        self._varied.append((_edit(element, ("kW", "kvar")), values))  # setting kW changes kvar

    def by_step(self, steps: Sequence[int] | None = None) -> Iterator[list[str]]:
        """For each of these steps, or of all, the commands that differ from the one before's."""
        steps = range(self._steps) if steps is None else steps
        size = 1 + LINES_AT_ONCE // max(1, len(self._varied))
        given: list[object] = [None] * len(self._varied)
        for first in range(0, len(steps), size):
            chosen = np.array(steps[first : first + size])
            found: list[list[str]] = [[] for _ in chosen]
            for k, (command, values) in enumerate(self._varied):
                for lines, row in zip(
                    found, zip(*(by_step[chosen].tolist() for by_step in values()))
                ):
                    if row != given[k]:
                        lines.append(command(*row))
                        given[k] = row
            yield from found

    def text(self) -> Iterator[str]:
        yield "".join(f"{command}\n" for command in self.setup)
        for step, lines in enumerate(self.by_step()):
            yield "\n".join([f"\n! Step {step}", *lines, "Solve\n"])


def _edit(element: str, keys: Iterable[str]) -> Callable[..., str]:
    head = f"Edit {quoted(element)}".replace("{", "{{").replace("}", "}}")
    return " ".join([head, *(key + "={!r}" for key in keys)]).format


def engine_mode(case: Case) -> str:
    return "daily" if case.sample.mode == "none" else case.sample.mode


def _left_in_mode(case: Case) -> bool:
    return TIME_MODES.get(case.feeder.automation.left_at[0]) == engine_mode(case)


def add_clock(script: Commands, case: Case) -> None:
    """The engine advances its clock before it solves, so it reads each step at the step's end.

    Setting the mode resets the controls, so a study that goes on where the script ends does not.
    """
    start = case.timeline.start_hour
    if not _left_in_mode(case) or abs(case.feeder.automation.left_at[1] - start) > SAME_HOUR:
        script.setup.append(f"Set mode={engine_mode(case)}")
    script.setup.append(f"{clock(start)} number=1")
    script.vary(lambda hours: f"Set stepsize={round(hours * 3600, 6)!r}", case.timeline.hours)


def _points(case: Case, **arrays: Reals | None) -> str:
    """A shape with one point at the end of each step, and a spare one on either side: the engine
    wraps after the last point, and reads outside its memory before the first.
    """
    hours = np.append(case.timeline.edges, case.timeline.edges[-1] + 1)
    values = (f"{key}={array(np.pad(a, 1, 'edge'))}" for key, a in arrays.items() if a is not None)
    return f"npts={len(hours)} interval=0 hour={array(hours)} {' '.join(values)}"


def add_shapes(script: Commands, case: Case) -> None:
    """The engine samples a shape where we average it, so one that is out of step is replaced."""
    feeder, mode = case.feeder, case.sample.mode
    if mode == "none":
        script.setup += _flat_shapes(case)
        return
    shapes = [e.shapes.get(mode) for e in feeder.shaped if e.name not in case.profiles]
    warmed: dict[Shape | None, list[str]] = defaultdict(list)
    for device in feeder.devices:
        if isinstance(device, PvSystem):
            warmed[device.temperatures.get(mode)].append(device.name)
    for number, shape in enumerate(dict.fromkeys([*shapes, *warmed, feeder.price])):
        if (
            shape is None
            or isinstance(shape, float)
            or shape.points_read(case.timeline) is not None
        ):
            continue
        values, reactive = case.sample(shape)
        arrays = {VALUES_KEY[shape.name.split(".")[0]]: values, "qmult": reactive}
        if shape not in warmed:
            script.setup.append(f"Edit {quoted(shape.name)} {_points(case, **arrays)}")
            continue
        # The engine overruns its memory if a temperature shape is given more points.
        name = f"{PREFIX}temperature{number}"
        script.setup.append(f"New Tshape.{name} {_points(case, **arrays)}")
        script.setup += [f"Edit {quoted(pv)} t{mode}={name}" for pv in warmed[shape]]


def _flat_shapes(case: Case) -> Iterator[str]:
    """The engine cannot detach a shape, so each gives way to a constant one."""
    for number, item in enumerate(case.feeder.shaped, 1):
        name, edit = f"{PREFIX}flat{number}", f"Edit {quoted(item.name)}"
        if "daily" in item.shapes:
            level = item.level if isinstance(item, Source) else 1.0
            yield f"New Loadshape.{name} npts=1 interval=24 mult=[{level!r}]"
            yield f"{edit} daily={name}"
        if isinstance(item, PvSystem) and "daily" in item.temperatures:
            yield f"New Tshape.{name} npts=1 interval=24 temp=[{item.temperature!r}]"
            yield f"{edit} tdaily={name}"


def add_profiles(script: Commands, case: Case) -> None:
    """A profile takes the place of a device's shape and of the circuit's multiplier."""
    all_loads = case.study.profiles.load_scale is not None
    if all_loads:
        script.setup.append("Set loadmult=1")
    made: dict[tuple[int, float], str] = {}
    for name, values in case.profiles.items():
        if np.iscomplexobj(values):  # from meters
            continue
        device, multiplier, status = case.feeder.device[name], 1.0, ""
        if isinstance(device, Load | Machine):
            multiplier = 1.0 if all_loads and isinstance(device, Load) else device.multiplier
            status = " status=variable"
        if multiplier == 0:
            add_device_power(script, device, device.power(case.sample, values))
            continue
        if (key := (id(values), multiplier)) not in made:
            made[key] = f"{PREFIX}profile{len(made) + 1}"
            script.setup.append(
                f"New Loadshape.{made[key]} {_points(case, mult=values / multiplier)}"
            )
        script.setup.append(f"Edit {quoted(name)} {engine_mode(case)}={made[key]}{status}")


def add_inverter_states(script: Commands, case: Case) -> None:
    """Between cut-out and cut-in an inverter stays as it was, which a later part has to be told.

    The engine has no property for that, so both thresholds are moved to one side and back.
    """
    for pv in case.feeder.devices if case.timeline.first_step else ():
        if isinstance(pv, PvSystem) and pv.cut_in_kw != pv.cut_out_kw and pv.name in case.power:
            forced = 0.0 if case.power[pv.name][0].real else 1e9
            usual = (100 * kw / pv.rating_kva for kw in (pv.cut_in_kw, pv.cut_out_kw))
            script.setup += [
                f"Edit {quoted(pv.name)} %CutIn={cut_in!r} %CutOut={cut_out!r}"
                for cut_in, cut_out in ((forced, forced), usual)
            ]


def add_device_power(script: Commands, device: Device, kva: Phasors) -> None:
    """Hold a device at a nominal power. A PV system is only capped: its sun stays the engine's."""
    if isinstance(device, PvSystem):
        share = np.maximum(-kva.real, 0) / (device.pmpp_kw or 1.0) * 100
        script.edit(device.name, {"%Pmpp": share, "kvar": 0 - kva.imag})
        return
    script.setup.append(f"Edit {quoted(device.name)} status=fixed")
    if isinstance(device, Load):
        kva = kva.real / device.growth + 1j * kva.imag / (
            1.0 if device.fixed_kvar else device.growth
        )
    script.set_power(device.name, kva if isinstance(device, Load) else -kva)


def add_new_power(script: Commands, case: Case) -> None:
    """A generator for each port of the PV and load that the study adds."""
    network = case.feeder.network
    for k, (across, kva) in enumerate(zip(case.added.across, case.added.power.T), 1):
        name, first = f"Generator.{PREFIX}added{k}", across[0][0]
        bus, kv = network.buses[network.bus[first]], float(network.base_kv[first])
        wires = [str(network.number[node]) for node, _ in across] + ["0"] * (len(across) == 1)
        wiring = (
            f"phases=3 conn=delta bus1={quoted(bus)} kv={kv * 3**0.5!r}"
            if network.balanced
            else f"phases=1 bus1={quoted('.'.join([bus, *wires]))} kv={kv!r}"
        )
        script.setup.append(f"New {name} {wiring} kW=0 kvar=0 model=1 status=fixed {ANY_VOLTAGE}")
        script.set_power(name, -kva)


def own_storage_off(case: Case) -> Iterator[str]:
    names = [d.name for d in case.feeder.devices if d.replaced]
    return (f"Disable {quoted(name)}" for name in (*case.feeder.automation.storage, *names))


def add_live_controls(script: Commands, case: Case, start: Mapping[str, Reals]) -> None:
    """`start` are settings from which they begin, in place of those that the script leaves."""
    automation = case.feeder.automation
    if not case.study.controls.live:
        script.setup += [*automation.hold, *(f"Disable {quoted(n)}" for n in automation.switching)]
    # Otherwise the control mode is the one that OpenDSS takes with the study's mode.
    if automation.mode == OFF or _left_in_mode(case):
        script.setup.append(f"Set controlmode={automation.mode}")
    for name, setting in start.items():
        script.setup += position_commands(name, setting)


def _position_command(name: str, line: int, setting: Sequence[float]) -> str:
    return position_commands(name, setting)[line]


def add_planned_controls(script: Commands, case: Case, positions: Positions) -> None:
    """Controls are off; what they move is set to the plan, step by step."""
    script.setup += ["Set controlmode=off", *case.feeder.automation.hold]
    for name, settings in positions.settings.items():
        for line in range(len(position_commands(name, settings[0]))):
            script.vary(partial(_position_command, name, line), settings)
    for number, (name, kva) in enumerate(positions.power.items(), 1):
        stand_in = f"Generator.{PREFIX}stand_in{number}"
        script.setup += [
            f"Disable {quoted(name)}",
            f"New {stand_in} {case.feeder.device[name].stand_in} status=fixed kW=0 kvar=0",
        ]
        script.set_power(stand_in, -kva)
