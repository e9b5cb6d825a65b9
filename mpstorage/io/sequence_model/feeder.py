"""From a network's tables to a feeder."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from mpstorage.errors import InputError, some
from mpstorage.feeder.devices import Device, Load, Machine, Source
from mpstorage.feeder.dispatch_terms import Offer, Terms
from mpstorage.feeder.interface import SAVED_CIRCUIT, Feeder, ProfileRows
from mpstorage.io.opendss.conductors import WHOLE_MATRIX
from mpstorage.io.opendss.engine import PRECISE, Engine
from mpstorage.io.sequence_model.dss import Circuit, inexpressible, load_name
from mpstorage.io.sequence_model.system import UNLIMITED, Injection, Supply, System
from mpstorage.network.circuit import Network, Port, between
from mpstorage.network.sequence import FORTESCUE, expand
from mpstorage.network.voltage_dependence import CONSTANT_POWER, Curve, Law
from mpstorage.study.schema import NetworkOptions

Reader = Callable[[Any, NetworkOptions], System]
PRICE_WITHOUT_COSTS = 1.0  # per MWh, so that the least energy is drawn


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SequenceFeeder(Feeder):
    """A feeder from tables of sequence impedances. It keeps them, to be read with other options."""

    system: System
    tables: Any
    reader: Reader
    options: NetworkOptions
    in_memory: bool

    @cached_property
    def circuit(self) -> Circuit | None:
        return None if inexpressible(self.system) else Circuit(self.system)

    def load_into(self, engine: Engine) -> "SequenceFeeder":
        engine.reset()
        for command in self._expressed().commands:
            engine.run(command)
        # A line takes no edit of its matrices until its admittance has been built once.
        engine.dss.Solution.BuildYMatrix(WHOLE_MATRIX, True)
        return self

    def dss_name(self, device: str) -> str:
        return load_name(device)

    def script_text(self) -> str:
        """Generators that hold a voltage are written with the reactive power which that takes."""
        lines = [*self._expressed().commands, PRECISE]
        if self.terms.regulates:
            power = self.left_alone(self.snapshot, self.snapshot.conditions.power).nominal[0]
            for name in self.terms.offers:
                kva = complex(power[self.device[name].ports].sum())
                lines.append(f"Edit {load_name(name)} kW={kva.real!r} kvar={kva.imag!r}")
        return "\n".join([*lines, ""])

    def with_options(self, options: NetworkOptions) -> Self:
        if dict(options) == dict(self.options):
            return self
        path = None if self.in_memory else self.path
        return feeder_of(type(self), self.tables, self.reader, path, options)

    def saved_files(self) -> dict[str, str]:
        return {SAVED_CIRCUIT: self.script_text()} if self.in_opendss else {}

    def _expressed(self) -> Circuit:
        if self.circuit is None:
            raise InputError(
                f"{self.path}: OpenDSS cannot express {some(inexpressible(self.system), 3)}. It "
                "needs phase shifts that windings can give, and equal impedance both ways."
            )
        return self.circuit


Kind = TypeVar("Kind", bound=SequenceFeeder)


def feeder_of(
    kind: type[Kind],
    tables: Any,
    reader: Reader,
    path: Path | None,
    options: NetworkOptions | None = None,
) -> Kind:
    started, options, place = time.perf_counter(), options or NetworkOptions(), path or Path("net")
    try:
        system = reader(tables, options)
        odd = inexpressible(system)
        holds = system.terms.free_sources or any(item.usual_pu for item in system.injections)
        if not system.balanced and (odd or holds):
            cause = f"OpenDSS cannot express {some(odd, 3)}" if odd else "Generators hold voltages"
            if options.balanced is None and system.symmetrical:
                system = reader(tables, options.replace(balanced=True))
                system.notes.append(
                    f"{cause}, and all phases are alike, so network.balanced is true."
                )
            elif odd:
                system.unsupported.append(
                    f"{cause}, so no unbalanced result could be validated. "
                    "Set network.balanced = true."
                )
        system.settle()
    except InputError as error:
        raise InputError(*(f"{place}: {problem}" for problem in error.problems)) from None
    sources = [system.source_shunt(supply) for supply in system.supplies]
    network = expand(system.kv, [*sources, *system.branches, *system.shunts], system.balanced)
    ports: list[Port] = []
    devices = [_device(system, network, item, ports) for item in system.injections]
    return kind(
        name=system.name,
        path=place,
        network=network,
        ports=tuple(ports),
        devices=tuple(devices),
        sources=tuple(_source(system, network, supply) for supply in system.supplies),
        storage=tuple(system.storage),
        notes=tuple(system.notes),
        unsupported=tuple(system.unsupported),
        dead_buses=frozenset(system.dead),
        price=0.0 if system.terms.costs else PRICE_WITHOUT_COSTS,
        terms=_terms(system, network),
        no_load_deg=system.no_load_angles(),
        aliases=system.aliases,
        coordinates=system.coordinates,
        import_seconds=time.perf_counter() - started,
        first_hour=system.first_hour,
        profile_rows=ProfileRows(system.rows, system.step_minutes, system.times),
        system=system,
        tables=tables,
        reader=reader,
        options=options,
        in_memory=path is None,
    )


def _law(shares: tuple[float, float, float, float]) -> Law:
    curves = (
        Curve((tuple(term for term in ((z, 2.0), (i, 1.0), (1 - z - i, 0.0)) if term[0]),))
        for z, i in (shares[:2], shares[2:])
    )
    return Law(*curves) if any(shares) else CONSTANT_POWER


def _device(system: System, network: Network, item: Injection, ports: list[Port]) -> Device:
    nodes, law, first = list(network.nodes_at[item.bus].values()), _law(item.shares), len(ports)
    for k in range(len(nodes)) if item.phase is None or system.balanced else (item.phase,):
        if item.delta and not system.balanced:
            ports.append(Port(between(nodes[k], nodes[(k + 1) % 3]), 3**0.5, law))
        else:
            ports.append(Port(between(nodes[k]), 1.0, law))
    signed = item.kva if item.kind == "load" else -item.kva
    parts: dict[str, Any] = {
        "name": item.name,
        "ports": range(first, len(ports)),
        "kva": complex(item.kva[0]),
        "shapes": {"daily": system.shape(item.name, signed.real, signed.imag)}
        if len(signed) > 1
        else {},
    }
    if item.kind == "replaced":
        return Device(name=item.name, ports=parts["ports"], kva=parts["kva"], replaced=True)
    return Load(**parts) if item.kind == "load" else Machine(**parts, static=item.kind == "static")


def _source(system: System, network: Network, supply: Supply) -> Source:
    admittance = network.elements[network.element_index[supply.name]].admittance
    volts = 1000 * system.kv[supply.bus] / 3**0.5 * np.exp(1j * np.radians(supply.angle_deg))
    return Source(
        name=supply.name,
        drive_a=admittance @ (volts * FORTESCUE[: len(admittance), 1]),
        level=float(supply.pu[0]),
        shapes={"daily": system.shape(supply.name, supply.pu)} if len(supply.pu) > 1 else {},
    )


def _terms(system: System, network: Network) -> Terms:
    """Those of what is energised. A voltage that is held or fixed needs no other limit."""
    terms, offers, most = system.terms, {}, UNLIMITED * system.total_kva
    for item in system.injections:
        if item.offer is not None:
            low, high, low_q, high_q = (
                system.shape(item.name, np.nan_to_num(bound, posinf=most, neginf=-most))
                for bound in item.offer
            )
            offers[item.name] = Offer((low, high), (low_q, high_q), item.usual_pu)
    fixed = {s.bus for s in system.supplies if s.name not in terms.free_sources}
    sourced = {supply.bus for supply in system.supplies}
    held = {bus: pu for bus, pu in terms.held_pu.items() if bus in system.kv and bus not in fixed}
    for item in system.injections:
        if item.bus in sourced and item.name in offers:
            offers[item.name] = replace(offers[item.name], usual_pu=None)
    return replace(
        terms,
        offers=offers,
        held_pu=held,
        voltage_pu={
            bus: band for bus, band in terms.voltage_pu.items() if bus not in fixed | held.keys()
        },
        branch_kva={n: kva for n, kva in terms.branch_kva.items() if n in network.element_index},
        angle_deg={n: band for n, band in terms.angle_deg.items() if n in network.element_index},
    )
