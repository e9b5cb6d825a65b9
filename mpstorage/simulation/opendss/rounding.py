"""Telling OpenDSS's own rounding error from disagreement. No tolerance is widened for it.

The engine adds a switch of 1e-10 ohm into the same matrix as everything else, and loses the other
elements' last digits. So where a run disagrees, it is repeated with such elements softened to an
impedance that still drops next to nothing. What the two runs differ by is the engine's rounding.

Nor can it find the common-mode voltage of a section that next to nothing ties to ground.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from mpstorage.errors import some
from mpstorage.io.opendss.engine import Engine
from mpstorage.io.opendss.syntax import array, quoted
from mpstorage.network.arrays import Indices, Phasors, Reals
from mpstorage.network.circuit import Network
from mpstorage.network.topology import common_mode_current, sections

SOFTENED_DROP_PU = (1e-8, 1e-7, 1e-9)  # if the element carried the whole feeder's peak power
ROUNDING = 10 * np.finfo(float).eps  # of each admittance, after summing and factorising
DETERMINED_PU = 1e-7


def softening_levels(network: Network, peak_kva: float) -> list[float]:
    """Admittances to soften to, in kVA per pu: those worth a try, the likeliest first."""
    series = network.conductors_with_role("line", "source")
    stiffest = np.abs(network.primitive.diagonal())[series].max(initial=0)
    levels = (max(peak_kva, 1.0) / drop for drop in SOFTENED_DROP_PU)
    return [level for level in levels if stiffest > 2 * level]


def softening(engine: Engine, most_kva: float) -> dict[str, str]:
    """By name, the command that adds a reactance to each stiffer line, reactor and source."""
    return {name: f"Edit {quoted(name)} {settings}" for name, settings in _edits(engine, most_kva)}


def _edits(engine: Engine, most_kva: float) -> Iterator[tuple[str, str]]:
    dss = engine.dss
    for kind in ("line", "reactor", "vsource"):
        for name in engine.each(kind):
            admittance, wires = engine.admittance(), dss.CktElement.NumConductors()
            shunt = kind == "reactor" and not any(dss.CktElement.NodeRef()[wires:])
            dss.Circuit.SetActiveBus(dss.CktElement.BusNames()[0])
            least_ohms = 1000 * dss.Bus.kVBase() ** 2 / most_kva
            if not shunt and np.abs(admittance).max() * least_ohms > 1:
                engine.select(name)
                yield name, _with_reactance(engine, name, wires, least_ohms)


def _with_reactance(engine: Engine, name: str, wires: int, ohms: float) -> str:
    (kind, short), added = name.split(".", 1), ohms * np.eye(wires)
    if kind == "vsource":
        by_sequence = {key: engine.numbers(key) for key in ("z1", "z0", "z2")}
        return " ".join(f"{key}={array([r, x + ohms])}" for key, (r, x) in by_sequence.items())
    near, far = np.hsplit(engine.admittance()[:wires], 2)
    if kind == "reactor":
        z = np.linalg.pinv(near)
        return f"{_matrices(r=z.real, x=z.imag + added)} parallel=no"
    # The charging is what rounding has left of it in the line's own admittance.
    nanofarad = 1e9 * (near + far).imag / (np.pi * engine.dss.Solution.Frequency())
    (lines := engine.dss.Lines).Name(short)
    r, x = (
        np.reshape(per_length, (wires, wires)) * lines.Length()
        for per_length in (lines.RMatrix(), lines.XMatrix())
    )
    return f"{_matrices(r=r, x=x + added, c=nanofarad)} units=none length=1"


def _matrices(**by_letter: Any) -> str:
    def lower(matrix: Any) -> str:
        return " | ".join(array(row[: k + 1])[1:-1] for k, row in enumerate(matrix))

    return " ".join(f"{letter}matrix=[{lower(matrix)}]" for letter, matrix in by_letter.items())


def softening_note(names: Iterable[str], moved: str) -> str:
    return (
        f"OpenDSS's own rounding, at the next to zero impedance of {some(names, 3)}, {moved}. "
        "So it was run again with a reactance there that drops at most "
        f"{max(SOFTENED_DROP_PU):g} pu, and that run met the usual tolerances."
    )


def _open_common_mode(network: Network) -> tuple[Indices, Reals]:
    """Each node's section, and by how many pu rounding can move each section's common mode."""
    section = sections(network)
    live = network.conductor_node >= 0
    on_section = section[network.conductor_node[live]]
    count = section.max() + 1
    size = np.bincount(on_section, np.abs(network.primitive.diagonal())[live], count)
    drawn = common_mode_current(network, section)[live]
    held = np.hypot(*(np.bincount(on_section, part, count) for part in (drawn.real, drawn.imag)))
    return section, ROUNDING * size / np.maximum(held, 1e-300)


def stopping_rule(network: Network) -> str:
    """For an engine that will not settle: rounding may keep a common mode moving for ever.

    It then iterates long enough for everything else to settle, and overlooks that much movement.
    """
    jitter_pu = float(np.clip(_open_common_mode(network)[1].max(), 1e-8, 1e-2))
    return f"Set tolerance={jitter_pu!r}" + " miniterations=300" * (jitter_pu > 1e-8)


class CommonMode:
    """The floating sections whose common-mode voltage the engine's rounding leaves open."""

    def __init__(self, network: Network) -> None:
        section, open_pu = _open_common_mode(network)
        self._floating = [
            (network.buses[network.bus[nodes[0]]], nodes, open_pu[floating])
            for floating in np.flatnonzero(open_pu > DETERMINED_PU)
            for nodes in [np.flatnonzero(section == floating)]
        ]

    def move(self, voltage: Phasors, towards: Phasors) -> dict[str, float]:
        """Move the common mode in (steps, nodes) voltages to that in others, as far as it is open.

        Gives the largest move by a bus of each section, where that matters.
        """
        found: dict[str, float] = {}
        for bus, nodes, open_pu in self._floating:
            shift = (towards[:, nodes] - voltage[:, nodes]).mean(axis=1, keepdims=True)
            shift = np.where(np.abs(shift) <= open_pu, shift, 0)
            voltage[:, nodes] += shift
            if (largest := float(np.abs(shift).max())) > found.get(bus, DETERMINED_PU):
                found[bus] = largest
        return found


def without_common_mode(
    network: Network, theirs: Phasors, ours: Phasors
) -> tuple[Phasors, list[str]]:
    """The engine's voltages with our common mode where it is open; and a note, if that matters."""
    moved = theirs.copy()
    return moved, common_mode_note(CommonMode(network).move(moved, ours))


def common_mode_note(moved_pu: Mapping[str, float]) -> list[str]:
    note = (
        "Beside its lines' own admittance, next to nothing ties the section of bus "
        f"{some(moved_pu, 3)} to ground, so the circuit does not determine its common-mode "
        f"voltage. OpenDSS's differs by {max(moved_pu.values(), default=0):.1e} pu, which is left "
        "out of the comparison; the voltages between its conductors are compared in full."
    )
    return [note] if moved_pu else []
