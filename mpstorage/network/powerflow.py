"""Power flow for all steps at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mpstorage.errors import PowerFlowError, some
from mpstorage.network import jacobian
from mpstorage.network.arrays import Flags, Indices, Phasors, Sparse
from mpstorage.network.circuit import GROUND, Conditions, Network, Port, rows_across
from mpstorage.network.laws import CORNER_WIDTH
from mpstorage.network.ports import PortLaws
from mpstorage.network.reduction import factorise, reduce

TOLERANCE = 1e-11  # pu change of a port's voltage between iterations
NOISE = 1e-8  # below this, an iteration that has stopped improving has met rounding error
FIXED_POINT_ITERATIONS = 80
NEWTON_ITERATIONS = 40


class PowerFlow:
    """A network with its ports and conditions, ready to be solved for any port powers."""

    def __init__(self, network: Network, ports: Sequence[Port], conditions: Conditions) -> None:
        self.network, self.ports, self.conditions = network, ports, conditions
        self.laws = PortLaws(ports)
        across = rows_across([port.across for port in ports], len(network))
        self.changes = [
            network.blocks({i: y - network.elements[i].admittance for i, y in state.items()})
            for state in conditions.states
        ]
        varying = [network.elements[i].nodes for i in set().union(*conditions.states)]
        needed = np.concatenate([across.indices, network.conductor_node[network.driven], *varying])
        self.reduction = reduce(
            network.nodal(network.primitive),
            network.bus,
            np.isin(np.arange(len(network)), needed[needed != GROUND]),
        )
        kept = self.reduction.kept
        self.across = across[:, kept].tocsr()  # (ports, kept)
        self.gather = self.across.conj().T.tocsr()  # port currents to nodal currents
        self.admittances = [
            self.reduction.admittance + network.nodal(change)[kept][:, kept]
            for change in self.changes
        ]
        self.drive = conditions.drive_a * network.conductor_kv[network.driven]
        self._injection = self.drive @ network.incidence[network.driven][:, kept]
        # Loads' typical admittance on both sides of the iteration speeds it up, and holds
        # neutral points that nothing else ties down.
        typical = conditions.power.mean(axis=0)
        self._typical = np.where(typical.real > 0, np.conj(typical), 0) / self.laws.rated**2
        self._factors: dict[int, Sparse] = {}

    @cached_property
    def jacobian(self) -> jacobian.Jacobian:
        return jacobian.Jacobian(self.admittances, self.across)

    def steps_by_state(self) -> list[tuple[int, Indices]]:
        state = self.conditions.state
        return [(int(s), np.flatnonzero(state == s)) for s in np.unique(state)]

    def solve(self, power: Phasors | None = None, start: "Flow | None" = None) -> "Flow":
        """Solve at the given (steps, ports) nominal powers; by default those of the conditions."""
        power = self.conditions.power if power is None else power
        voltage = np.empty_like(self._injection)
        failed = []
        with np.errstate(all="ignore"):
            for state, steps in self.steps_by_state():
                guess = self._linear(state, steps) if start is None else start.kept[steps]
                voltage[steps], settled = self._iterate(state, steps, power, guess)
                for step, first in zip(steps[~settled], guess[~settled]):
                    found = self._newton(step, power[step], first)
                    if found is None:
                        failed.append(int(step))
                    else:
                        voltage[step] = found
        if failed:
            raise PowerFlowError(
                f"The feeder's power flow has no solution at step {some(sorted(failed))}: the "
                "network cannot carry the power asked of it, whatever the limits. Lower the "
                "load or generation there, or check the impedances and their units."
            )
        return Flow(self, power, voltage)

    def unloaded(self) -> "Flow":
        """The linear solution with every load at its typical admittance: a sound first guess."""
        voltage = np.empty_like(self._injection)
        for state, steps in self.steps_by_state():
            voltage[steps] = self._linear(state, steps)
        return Flow(self, self.conditions.power, voltage)

    def _linear(self, state: int, steps: Indices, extra: Phasors | float = 0.0) -> Phasors:
        if state not in self._factors:
            loads = self.gather @ sparse.diags_array(self._typical) @ self.across
            try:
                self._factors[state] = factorise(self.admittances[state] + loads)
            except RuntimeError:
                raise PowerFlowError(
                    "The feeder's power flow has no solution: part of the network floats, with "
                    "no path to ground. Ground it, or restore ppm_antifloat on its transformer."
                ) from None
        return self._factors[state].solve((self._injection[steps] + extra).T).T

    def _iterate(
        self, state: int, steps: Indices, power: Phasors, guess: Phasors
    ) -> tuple[Phasors, Flags]:
        """Fixed-point iteration on one factorisation; steps leave as they settle."""
        voltage, settled = guess.copy(), np.zeros(len(steps), bool)
        todo, last = np.arange(len(steps)), np.full(len(steps), np.inf)
        port = (self.across @ guess.T).T
        for _ in range(FIXED_POINT_ITERATIONS):
            excess = self._typical * port - self.laws.current(power[steps[todo]], port)
            voltage[todo] = found = self._linear(state, steps[todo], (self.gather @ excess.T).T)
            moved = (self.across @ found.T).T
            change = np.abs(moved - port).max(axis=1, initial=0.0)
            done = (change < TOLERANCE) | ((change < NOISE) & (change >= last))
            settled[todo[done]] = True
            going = ~done & (change < 1e3)
            todo, port, last = todo[going], moved[going], change[going]
            if not todo.size:
                break
        return voltage, settled

    def _newton(self, step: int, power: Phasors, voltage: Phasors) -> Phasors | None:
        state = self.conditions.state[step]
        for _ in range(NEWTON_ITERATIONS):
            port = self.across @ voltage
            g, b = self.laws.admittances(port, CORNER_WIDTH)
            value = power.real * g.value - 1j * power.imag * b.value
            first = power.real * g.first - 1j * power.imag * b.first
            drawn = self.admittances[state] @ voltage + self.gather @ (value * port)
            try:
                factors = self.jacobian.factors(
                    state, value + np.abs(port) ** 2 * first, port**2 * first
                )
            except RuntimeError:
                return None
            move = jacobian.solve(factors, self._injection[step] - drawn)
            size = np.abs(self.across @ move).max()
            if not np.isfinite(size):
                return None
            voltage = voltage + move * min(1.0, 0.2 / max(size, TOLERANCE))
            if size < NOISE / 10:
                return voltage
        return None


@dataclass(frozen=True, eq=False)
class Flow:
    """A solved power flow. Arrays have steps on their first axis."""

    system: PowerFlow
    nominal: Phasors  # (steps, ports)
    kept: Phasors  # (steps, kept) voltages

    @cached_property
    def voltage(self) -> Phasors:
        return (self.system.reduction.expand @ self.kept.T).T

    @cached_property
    def port_voltage(self) -> Phasors:
        return (self.system.across @ self.kept.T).T

    @cached_property
    def port_power(self) -> Phasors:
        return self.system.laws.power(self.nominal, self.port_voltage)

    @cached_property
    def current(self) -> Phasors:
        """(steps, conductors) into the elements."""
        network = self.system.network
        across = network.incidence @ self.voltage.T
        current = network.primitive @ across
        for state, steps in self.system.steps_by_state():
            if self.system.changes[state].nnz:
                current[:, steps] += self.system.changes[state] @ across[:, steps]
        current[network.driven] -= self.system.drive.T
        return current.T
