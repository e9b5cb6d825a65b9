"""A study joined to its feeder: the arrays that models and simulations work from."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from mpstorage.errors import InputError, some
from mpstorage.network.arrays import Phasors, Reals
from mpstorage.network.circuit import Port
from mpstorage.network.laws import CONSTANT_POWER
from mpstorage.network.powerflow import Flow, PowerFlow
from mpstorage.network.sensitivity import SetPoints
from mpstorage.study.devices import Load, PvSystem
from mpstorage.study.dispatchable import Dispatchable, dispatchables, matching
from mpstorage.study.feeder import Feeder, Positions
from mpstorage.study.instruments import Instruments, Readings
from mpstorage.study.limits import Limit, limits_of
from mpstorage.study.placement import Unit, place
from mpstorage.study.schema import Study
from mpstorage.study.storage import Storage, overridden
from mpstorage.study.timeline import Sampler, Shape, Timeline

MOST_NODE_STEPS = 30_000_000


@dataclass(frozen=True, eq=False)
class Case:
    """Its injections are every converter phase, unit after unit, then every dispatchable device."""

    study: Study
    feeder: Feeder
    sample: Sampler
    profiles: Mapping[str, Reals]  # what replaces a device's own shape, by its name
    power: Mapping[str, Phasors]  # nominal, of the devices that follow rules we know
    units: tuple[Unit, ...]
    dispatchable: tuple[Dispatchable, ...]
    price: Reals  # (steps,) per MWh
    export_price: Reals
    instruments: Instruments
    limits: tuple[Limit, ...]
    notes: tuple[str, ...]
    positions: Positions = field(default_factory=Positions)

    @property
    def timeline(self) -> Timeline:
        return self.sample.timeline

    @property
    def steps(self) -> int:
        return len(self.timeline)

    @cached_property
    def legs(self) -> list[slice]:
        """Where each unit's phases are among the injections."""
        ends = np.cumsum([0, *(len(unit.phases) for unit in self.units)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def leg_count(self) -> int:
        return self.legs[-1].stop if self.legs else 0

    @cached_property
    def size_kva(self) -> Reals:
        """(injections,) how large each can be."""
        return _sizes(self.units, self.dispatchable)

    @property
    def switched(self) -> tuple[str, ...]:
        return self.feeder.automation.switched if self.study.controls.live else ()

    @cached_property
    def followed(self) -> tuple[str, ...]:
        """Devices whose power is read from the engine."""
        names = (d.name for d in self.feeder.devices if d.stand_in is not None)
        return tuple(name for name in names if not name.startswith("storage."))

    def with_positions(self, positions: Positions) -> "Case":
        return replace(self, positions=positions)

    def without_storage(self) -> "Case":
        """The same feeder and limits, with every converter switched off."""
        off = np.zeros(self.steps)
        idle = (
            replace(
                u,
                status=off > 0,
                external_kw=off,
                spec=u.spec.replace(final="free", final_kwh=None, reserve_kwh=0),
            )
            for u in self.units
        )
        return replace(self, units=tuple(idle))

    def without_limits(self) -> "Case":
        return replace(self, limits=())

    @cached_property
    def system(self) -> PowerFlow:
        moved = {item.device.name for item in self.dispatchable}
        power = {
            name: kva
            for name, kva in {**self.power, **self.positions.power}.items()
            if name not in moved
        }
        legs = [Port(across, 1.0, CONSTANT_POWER) for unit in self.units for across in unit.across]
        conditions = self.feeder.conditions(self.sample, power, self.positions, spare=len(legs))
        return PowerFlow(self.feeder.network, [*self.feeder.ports, *legs], conditions)

    @cached_property
    def set_points(self) -> SetPoints:
        """The real and imaginary part of each injection, in turn."""
        first = len(self.feeder.ports)
        groups = [range(first + leg, first + leg + 1) for leg in range(self.leg_count)]
        groups += [item.device.ports for item in self.dispatchable]
        owner = np.repeat(np.arange(len(groups)), [len(group) for group in groups]).astype(int)
        port = np.array([port for group in groups for port in group], int)
        share = 1 / np.bincount(owner)[owner]
        return SetPoints(
            2 * len(groups),
            np.append(2 * owner, 2 * owner + 1),
            np.tile(port, 2),
            np.append(share, 1j * share),
        )

    @cached_property
    def usual(self) -> Phasors:
        """(steps, injections) with storage idle and nothing else moved."""
        injections = np.zeros((self.steps, len(self.size_kva)), complex)
        for column, item in enumerate(self.dispatchable, self.leg_count):
            injections[:, column] = item.usual
        return injections

    def flow(
        self, injections: Phasors, start: Flow | None = None, held: Reals | None = None
    ) -> Flow:
        values = np.ascontiguousarray(injections).view(float)
        return self.system.solve(
            self.set_points.power(self.system.conditions.power, values), start, held
        )

    @cached_property
    def usual_flow(self) -> Flow:
        return self.flow(self.usual)

    def costs(self, readings: Readings, injections: Phasors) -> dict[str, float]:
        """What the horizon costs, part by part."""
        kw, hours = readings.source_kva.real, self.timeline.weights
        rates = (
            item.cost_per_hour(injections[:, column].real)
            for column, item in enumerate(self.dispatchable, self.leg_count)
        )
        return {
            "energy": float(hours @ (np.where(kw > 0, self.price, self.export_price) * kw) / 1000),
            "demand": self.study.objective.demand_charge * max(0.0, float(kw.max())),
            "dispatch": float(sum(hours @ rate for rate in rates)),
        }


def _sizes(units: tuple[Unit, ...], moved: tuple[Dispatchable, ...]) -> Reals:
    devices = [np.abs([*item.kw, *(item.kvar or ()), item.usual.imag]).max() for item in moved]
    return np.maximum(np.concatenate([*(unit.rating_kva for unit in units), devices]), 1e-3)


def storage_of(study: Study) -> list[Storage]:
    """The feeder's own units and the study's, named. A shared name overrides the feeder's unit."""
    own = {str(unit.name).lower(): unit for unit in study.feeder.storage}
    found = []
    for number, unit in enumerate(study.storage, 1):
        base = own.pop(str(unit.name).lower(), None)
        keys = unit.given() if base is None else overridden(base.given(), unit.given())
        found.append(Storage(**(keys | {"name": unit.name or f"storage{number}"})))
    return [*own.values(), *found]


def build_case(study: Study, notes: tuple[str, ...] = (), problems: tuple[str, ...] = ()) -> Case:
    """From a study with an imported feeder, a full horizon and numbers for all its series."""
    feeder, horizon, asked = study.feeder, study.horizon, study.profiles
    steps, found = horizon.steps or 0, list(problems)
    if steps * len(feeder.network) > MOST_NODE_STEPS:
        raise InputError(
            f"horizon: {steps} steps of {len(feeder.network)} nodes is more than the "
            f"{MOST_NODE_STEPS:,} node-steps that one study may hold. Split the horizon."
        )
    hours = np.broadcast_to(horizon.step_minutes or 0.0, steps) / 60
    timeline = Timeline(hours, horizon.start_hour or 0.0, horizon.rule == "trapezoidal")
    sample = Sampler(timeline, feeder.shape_mode() if asked.shapes == "auto" else asked.shapes)
    profiles = _profiles(study, steps, found)
    units = _units(study, steps, found)
    moved = tuple(dispatchables(study, sample, profiles, found))
    if found:
        raise InputError(*found)

    power = {
        d.name: d.power(sample, profiles.get(d.name)) for d in feeder.devices if d.stand_in is None
    }
    if asked.price is not None:
        price = np.broadcast_to(asked.price, steps)
    else:
        price = (
            sample(feeder.price)[0]
            if isinstance(feeder.price, Shape)
            else np.full(steps, feeder.price)
        )
    stated = study.limits.thermal or study.limits.loading_percent or "thermal" in study.limits.soft
    instruments = Instruments(feeder, units, placeholder_ratings=bool(stated))
    size = max(float(_sizes(units, moved).sum()), 1.0)
    return Case(
        study=study,
        feeder=feeder,
        sample=sample,
        profiles=profiles,
        power=power,
        units=units,
        dispatchable=moved,
        price=price,
        export_price=price
        if asked.export_price is None
        else np.broadcast_to(asked.export_price, steps),
        instruments=instruments,
        limits=tuple(limits_of(study.limits, feeder.normal_voltage, instruments, steps, size)),
        notes=(*feeder.notes, *notes, *_assumptions(study, sample, profiles, bool(stated))),
    )


def _profiles(study: Study, steps: int, problems: list[str]) -> dict[str, Reals]:
    asked, found = study.profiles, {}
    for device in study.feeder.devices:
        if isinstance(device, Load) and asked.load_scale is not None:
            found[device.name] = asked.load_scale if device.status == "variable" else 1.0
        if isinstance(device, PvSystem) and asked.pv_scale is not None:
            found[device.name] = asked.pv_scale
    if asked.pv_scale is not None and not any(
        isinstance(d, PvSystem) for d in study.feeder.devices
    ):
        problems.append("profiles.pv_scale: the feeder has no PV system to scale. Remove the key.")
    for pattern, values in asked.elements.items():
        try:
            found |= {device.name: values for device in matching(study.feeder, pattern)}
        except InputError as error:
            problems.append(f"profiles.elements: {error}")
    arrays = {id(values): np.broadcast_to(values, steps) for values in found.values()}
    return {name: arrays[id(values)] for name, values in found.items()}


def _units(study: Study, steps: int, problems: list[str]) -> tuple[Unit, ...]:
    specs, units = storage_of(study), []
    for name, count in Counter(str(spec.name).lower() for spec in specs).items():
        if count > 1:
            problems.append(f'storage "{name}": {count} units have this name. Rename all but one.')
    for spec in (spec for spec in specs if spec.in_service):
        own = list(spec.problems())
        if None not in (spec.bus, spec.rating_kva):
            try:
                units.append(place(spec, study.feeder, steps))
            except InputError as error:
                own += error.problems
        problems += [f'storage "{spec.name}": {problem}' for problem in own]
    return tuple(units)


def _assumptions(
    study: Study, sample: Sampler, profiles: Mapping[str, Reals], thermal: bool
) -> list[str]:
    feeder, notes = study.feeder, []
    if study.profiles.price is None and not isinstance(feeder.price, Shape):
        notes.append(
            f"No price is given, so energy costs the circuit's flat PriceSignal, {feeder.price:g} "
            "per MWh. Set profiles.price to give storage a reason to shift energy."
        )
    unused = [
        d.name
        for d in feeder.devices
        if d.shapes and sample.mode not in d.shapes and d.name not in profiles
    ]
    if unused and sample.mode != "none":
        notes.append(
            f"The study runs on {sample.mode} shapes, and these have other shapes only, so they "
            f"stay constant: {some(unused)}. Set profiles.shapes to choose."
        )
    if not any(spec.in_service for spec in storage_of(study)):
        notes.append(
            "There is no storage to dispatch. `mpstorage init` writes a study that adds some."
        )
    for spec in study.storage:
        if spec.final == "cyclic" and spec.initial_kwh is not None:
            notes.append(
                f'Storage at bus "{spec.bus or spec.name}" is cyclic, so '
                "it chooses its own initial_kwh."
            )
    guessed = [e.name for e in feeder.network.elements if e.rating_is_placeholder]
    if guessed and study.limits.thermal is not False:
        notes.append(
            f"{len(guessed)} lines carry OpenDSS's stand-in rating of 400 A, which is "
            + ("enforced like any other" if thermal else "not watched unless limits.thermal = true")
            + f": {some(guessed, 3)}."
        )
    return notes
