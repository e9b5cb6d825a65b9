"""Power flow for all steps at once."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mpstorage.errors import PowerFlowError, some
from mpstorage.network.arrays import Flags, Indices, Phasors, Reals, Sparse, applied, batches
from mpstorage.network.circuit import Conditions, Network, Port
from mpstorage.network.fixed_point import NOISE, iterate
from mpstorage.network.impedance import Impedance
from mpstorage.network.jacobian import Factors
from mpstorage.network.layout import layout_of
from mpstorage.network.quadratic_forms import QuadraticForms
from mpstorage.network.reduction import factorise
from mpstorage.network.switching import Switching
from mpstorage.parallel import threads

TOLERANCE = 1e-11  # pu change of a port's voltage between iterations
FIXED_POINT_ITERATIONS = 80
PATIENT_ITERATIONS = 2000  # without extrapolation, as long as they make headway
NEWTON_ITERATIONS = 40
MOST_SWITCHED = 200  # live conductors, for all states to share a factorisation
SHARING_ERROR = 1e-10  # pu that sharing it may cost


class PowerFlow:
    """A network with its ports and conditions, ready to be solved for any port powers."""

    def __init__(
        self,
        network: Network,
        ports: Sequence[Port],
        conditions: Conditions,
        by_newton: bool = False,
    ) -> None:
        """`by_newton` skips the fixed-point iteration, which a transmission grid leads astray."""
        self._by_newton = by_newton
        self.network, self.ports, self.conditions = network, ports, conditions
        self.layout = layout = layout_of(network, ports, set().union(*conditions.states))
        self.laws, self.unknowns, self.reduction = layout.laws, layout.unknowns, layout.reduction
        self.across, self.gather = layout.across, layout.gather
        self.to_currents = layout.to_currents
        self.switching = Switching(network, layout, conditions)
        self.drive = conditions.drive_a * network.conductor_kv[network.driven]
        stiff = np.searchsorted(network.driven, self.unknowns.emf_conductors)
        self.emf = np.linalg.solve(layout.behind_emf, self.drive[:, stiff].T).T
        self.sources = np.hstack([self.emf, self.drive])  # the EMFs, then the drives that are left
        self.sources[:, len(stiff) + stiff] = 0
        # Loads' typical admittance on both sides of the iteration speeds it up, and holds
        # neutral points that nothing else ties down.
        self._mean = mean = conditions.power.mean(axis=0)
        self._typical = np.where(mean.real > 0, np.conj(mean), 0) / self.laws.rated**2
        self._admittances: dict[int, Sparse] = {}
        self._entries: dict[int, Reals] = {}

    def admittance(self, state: int) -> Sparse:
        """(kept, kept)"""
        if state not in self._admittances:
            rows, change = self.layout.on_switched, self.switching.change(state)
            self._admittances[state] = (
                self.reduction.admittance + rows.T @ change[: self.layout.live] @ rows
            )
        return self._admittances[state]

    @property
    def admittances(self) -> list[Sparse]:
        return [self.admittance(state) for state in range(len(self.conditions.states))]

    @cached_property
    def changes(self) -> list[Sparse]:
        """For each state, what it adds to the network's primitive admittance."""
        elements = self.network.elements
        return [
            self.network.blocks({i: y - elements[i].admittance for i, y in state.items()})
            for state in self.conditions.states
        ]

    def jacobian(self, state: int, along: Phasors, against: Phasors) -> Factors:
        if state not in self._entries:
            self._entries[state] = self.layout.jacobian.entries(self.admittance(state))
        return self.layout.jacobian.factors(self._entries[state], along, against)

    @cached_property
    def tangent(self) -> tuple[Impedance, Phasors] | None:
        """The impedance that derivatives iterate on, if any, and the ports' admittances in it."""
        rated = self.laws.rated
        along = self.laws.slopes(self._mean, rated, None).tangent(rated)[0]
        shared = None if self._by_newton else self._shared(along)
        return None if shared is None else (shared, along)

    @cached_property
    def _impedances(self) -> list[tuple[Impedance, Indices]]:
        """With the typical loads, each with the steps that it serves."""
        if shared := self._shared(self._typical):
            return [(shared, np.arange(self.conditions.steps))]
        try:
            return [
                (Impedance(self.layout, self._loaded(state, self._typical)), steps)
                for state, steps in self.steps_by_state()
            ]
        except RuntimeError:
            raise PowerFlowError(
                "The feeder's power flow has no solution: part of the network floats, with "
                "no path to ground. Ground it, or restore ppm_antifloat on its transformer."
            ) from None

    def _loaded(self, state: int, loads: Phasors) -> Sparse:
        return self.admittance(state) + self.gather @ sparse.diags_array(loads) @ self.across

    def _shared(self, loads: Phasors) -> Impedance | None:
        """One impedance for all states, unless that loses digits, as in a floating section."""
        states, steps = np.unique(self.conditions.state, return_index=True)
        first = int(self.conditions.state[0])
        with suppress(RuntimeError, np.linalg.LinAlgError):
            if len(states) == 1:
                return Impedance(self.layout, self._loaded(first, loads))
            if self.layout.live <= MOST_SWITCHED:
                changes = self.switching.changes_from(first)
                shared = Impedance(self.layout, self._loaded(first, loads), changes)
                if shared.error(self._injection(steps), states) < SHARING_ERROR:
                    return shared
        return None

    def _injection(self, steps: Indices) -> Phasors:
        """(steps, kept) nodal currents from the sources."""
        layout = self.layout
        current = applied(layout.from_sources, self.sources[steps])
        if layout.emf_to_switched.nnz:
            voltage = applied(layout.emf_to_switched, self.emf[steps])
            drawn = self.switching.currents(voltage, self.conditions.state[steps])
            current -= applied(layout.on_switched.T, drawn[:, : layout.live])
        return current

    def _batches(self) -> list[tuple[Impedance, Indices]]:
        return [
            (impedance, batch)
            for impedance, steps in self._impedances
            for batch in batches(steps, self.across.shape[1] // 2)
        ]

    def steps_by_state(self) -> list[tuple[int, Indices]]:
        state = self.conditions.state
        return [(int(s), np.flatnonzero(state == s)) for s in np.unique(state)]

    def solve(
        self, power: Phasors | None = None, start: "Flow | None" = None, held: Reals | None = None
    ) -> "Flow":
        """Solve at the given (steps, ports) nominal powers; by default those of the conditions.

        See `PortLaws` for `held`.
        """
        power = self.conditions.power if power is None else power
        first = self._unloaded if start is None else start.kept
        voltage, failed = np.empty(first.shape, complex), []

        def solve_batch(batch: tuple[Impedance, Indices]) -> None:
            impedance, left = batch
            with np.errstate(all="ignore"):
                # A floating star or an open phase can mislead both extrapolation and Newton's
                # method, where OpenDSS's plain iteration gets there slowly.
                for patient in () if self._by_newton else (False, True):
                    if left.size:
                        voltage[left], settled = self._iterate(
                            impedance, left, power[left], first[left], _at(held, left), patient
                        )
                        left = left[~settled]
                for step in left.tolist():
                    found = self._newton(step, power[step], first[step], _at(held, step))
                    if found is None:
                        failed.append(step)
                    else:
                        voltage[step] = found

        work = self._batches()
        threads.each(solve_batch, work, voltage.size // len(work))
        if failed:
            cause = (held is None and self._on_a_jump(power, min(failed))) or (
                "the network cannot carry the power asked of it, whatever the limits. Lower the "
                "load or generation there, or check the impedances and their units."
            )
            error = PowerFlowError(
                f"The feeder's power flow has no solution at step {some(sorted(failed))}: {cause}"
            )
            error._steps = tuple(failed)
            raise error
        return Flow(self, power, voltage, held)

    def _on_a_jump(self, power: Phasors, step: int) -> str:
        """If the step has a solution once the loads' jumps are closed, which load is to blame."""
        if not any(law.jumps for law in self.laws.groups):
            return ""
        start = self._unloaded[step]
        with np.errstate(all="ignore"):
            found = self._newton(step, power[step], start, np.ones(len(self.ports)))
        if found is None:
            return ""
        size = np.abs(self.with_emf(self.across @ found, step)) / self.laws.rated
        _, jump, index = min(
            (abs(size[index] - jump), jump, index)
            for index, port in enumerate(self.ports)
            for jump in port.law.jumps
        )
        return (
            f"a load of model 3, 4 or 6, likely the one at "
            f"{self.network.node_names[self.ports[index].across[0][0]]}, sits on its vminpu or "
            f"vmaxpu of {jump:g}, where its power jumps. Move that setting, or use another model."
        )

    def unloaded(self) -> "Flow":
        """The linear solution with every load at its typical admittance: a sound first guess."""
        return Flow(self, self.conditions.power, self._unloaded)

    @cached_property
    def _unloaded(self) -> Phasors:
        voltage = np.empty((self.conditions.steps, self.across.shape[1]), complex)
        for impedance, steps in self._batches():
            voltage[steps] = impedance.solve(self._injection(steps), self.conditions.state[steps])
        return voltage

    def linear(self, current: Phasors) -> "Flow":
        """The network's response when the ports draw these (steps, ports) currents."""
        voltage = np.empty((len(current), self.across.shape[1]), complex)
        for state, steps in self.steps_by_state():
            pushed = self._injection(steps) - applied(self.gather, current[steps])
            voltage[steps] = factorise(self.admittance(state)).solve(pushed.T).T
        return Flow(self, self.conditions.power, voltage)

    def starting_at(self, voltage: Phasors) -> "Flow":
        """A start for `solve`, from the (steps, nodes) voltages of another calculation."""
        unknowns = self.unknowns.from_nodes(voltage.T, self.emf.T)
        return Flow(self, self.conditions.power, unknowns[self.reduction.kept].T)

    def with_emf(self, port: Phasors, steps: Indices | int | slice) -> Phasors:
        """Port voltages, from the part of them that the unknowns make."""
        rows = self.layout.emf_to_ports
        return port + applied(rows, self.emf[steps]) if rows.nnz else port

    def _iterate(
        self,
        impedance: Impedance,
        steps: Indices,
        power: Phasors,
        guess: Phasors,
        held: Reals | None,
        patient: bool,
    ) -> tuple[Phasors, Flags]:
        """Fixed-point iteration of the port voltages. Returns the unknowns, and which settled."""
        states, unloaded = self.conditions.state[steps], self._unloaded[steps]
        at_rest = applied(self.across, unloaded)

        def excess(port: Phasors, at: Indices | slice) -> Phasors:
            drawn = self.laws.current(power[at], self.with_emf(port, steps[at]), _at(held, at))
            return np.subtract(self._typical * port, drawn, out=drawn)

        def update(port: Phasors, at: Indices | slice) -> Phasors:
            return (
                at_rest[at] + impedance.between_ports(excess(port, at)[:, None], states[at])[:, 0]
            )

        most = PATIENT_ITERATIONS if patient else FIXED_POINT_ITERATIONS
        port, settled = iterate(update, applied(self.across, guess), TOLERANCE, most, patient)
        pushed = applied(self.gather, excess(port, slice(None)))
        return unloaded + impedance.solve(pushed, states), settled

    def _newton(
        self, step: int, power: Phasors, voltage: Phasors, held: Reals | None
    ) -> Phasors | None:
        state, last = int(self.conditions.state[step]), np.inf
        injection = self._injection(np.array([step]))[0]
        for _ in range(NEWTON_ITERATIONS):
            port = self.with_emf(self.across @ voltage, step)
            y = self.laws.slopes(power, port, held)
            drawn = self.admittance(state) @ voltage + self.gather @ (y.value * port)
            try:
                factors = self.jacobian(state, *y.tangent(port))
            except RuntimeError:
                return None
            move = factors.solve(injection - drawn)
            size = np.abs(self.across @ move).max(initial=0)
            if not np.isfinite(size):
                return None
            voltage = voltage + move * min(1.0, 0.2 / max(size, TOLERANCE))
            if size < NOISE / 10 or last <= size < 10 * NOISE:
                return voltage
            last = size
        return None


def _at(held: Reals | None, steps: Indices | int | slice) -> Reals | None:
    return None if held is None else held[steps]


@dataclass(frozen=True, eq=False)
class Flow:
    """A solved power flow. Arrays have steps on their first axis."""

    system: PowerFlow
    nominal: Phasors  # (steps, ports)
    kept: Phasors  # (steps, kept) unknowns: voltages, but for those that `stiff` names
    held: Reals | None = None  # (steps, ports); see `PortLaws`

    @cached_property
    def voltage(self) -> Phasors:
        return (self.system.layout.to_voltage_and_current[0] @ self.causes()).T

    @cached_property
    def current(self) -> Phasors:
        """(steps, conductors) into the elements."""
        return (self.system.layout.to_voltage_and_current[1] @ self.causes()).T

    @cached_property
    def state(self) -> Phasors:
        """(z, steps): node voltages, conductor currents, and 1. See `quadratic_forms`."""
        return self.system.layout.to_state @ self.causes()

    @cached_property
    def port_voltage(self) -> Phasors:
        return self.system.with_emf(applied(self.system.across, self.kept), slice(None))

    @cached_property
    def port_power(self) -> Phasors:
        return self.system.laws.power(self.nominal, self.port_voltage, self.held)

    def causes(self, steps: Indices | slice = slice(None)) -> Phasors:
        """(causes, steps) what the whole state is linear in, whatever the taps.

        They are the kept unknowns, the system's `sources`, the currents of its `switching`, and 1.
        """
        system, layout, kept = self.system, self.system.layout, self.kept[steps]
        parts = [kept.T, system.sources[steps].T, np.ones((1, len(kept)))]
        if layout.elements:
            voltage = applied(layout.on_switched, kept)
            voltage += applied(layout.emf_to_switched, system.emf[steps])
            parts.insert(2, system.switching.currents(voltage, system.conditions.state[steps]).T)
        return np.concatenate(parts, out=np.empty((sum(map(len, parts)), len(kept)), complex))

    def in_pieces(self) -> Iterator[tuple[Phasors, Phasors]]:
        """`voltage` and `current` for one run of steps after another, with neither kept."""
        voltage, current = self.system.layout.to_voltage_and_current
        for steps in self._runs():
            causes = self.causes(steps)
            yield (voltage @ causes).T, (current @ causes).T

    def read(self, meters: QuadraticForms) -> Reals:
        """(steps, quantities), without forming the whole state."""
        to_state = self.system.layout.to_state
        direct = QuadraticForms(meters.left @ to_state, meters.right @ to_state, meters.total)
        return np.vstack([direct.read(self.causes(steps)) for steps in self._runs()])

    def _runs(self) -> list[Indices]:
        return batches(np.arange(len(self.kept)), len(self.system.network) // 4)
