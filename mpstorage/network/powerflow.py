"""Power flow for all steps at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mpstorage.errors import PowerFlowError, some
from mpstorage.network import jacobian
from mpstorage.network.arrays import Flags, Indices, Phasors, Reals, Sparse
from mpstorage.network.circuit import Conditions, Network, Port
from mpstorage.network.layout import layout_of
from mpstorage.network.reduction import factorise
from mpstorage.parallel import threads

TOLERANCE = 1e-11  # pu change of a port's voltage between iterations
NOISE = 1e-8  # below this, an iteration that has stopped improving has met rounding error
FIXED_POINT_ITERATIONS = 80
PATIENT_ITERATIONS = 2000  # without extrapolation, as long as they make headway
HEADWAY_EVERY = 40
NEWTON_ITERATIONS = 40
MEMORY = 3  # earlier iterates that speed up the next
EXTRAPOLATE_BELOW = 0.02  # pu; further out, extrapolation could reach the low-voltage solution
BATCH = 50_000  # node voltages iterated together, to stay within the processor's cache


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
        self.across, self.gather, on_kept = layout.across, layout.gather, layout.on_kept
        self.to_currents, self.emf_to_ports = layout.to_currents, layout.emf_to_ports
        self.changes = [
            network.blocks({i: y - network.elements[i].admittance for i, y in state.items()})
            for state in conditions.states
        ]
        self.drive = conditions.drive_a * network.conductor_kv[network.driven]
        stiff, self.norton = (
            np.searchsorted(network.driven, self.unknowns.emf_conductors),
            self.drive.copy(),
        )
        self.norton[:, stiff] = 0
        self.emf = np.linalg.solve(layout.behind_emf, self.drive[:, stiff].T).T
        self.admittances = [
            self.reduction.admittance + on_kept.T @ change @ on_kept for change in self.changes
        ]
        self._injection = self.norton @ on_kept[network.driven]
        for state, steps in self.steps_by_state() if self.emf.size else ():
            drawn = layout.emf_to_currents + self.changes[state] @ self.unknowns.emf_to_conductors
            self._injection[steps] -= self.emf[steps] @ (drawn.T @ on_kept)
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

    def solve(
        self, power: Phasors | None = None, start: "Flow | None" = None, held: Reals | None = None
    ) -> "Flow":
        """Solve at the given (steps, ports) nominal powers; by default those of the conditions.

        See `PortLaws` for `held`.
        """
        power = self.conditions.power if power is None else power
        voltage = (self.unloaded() if start is None else start).kept.copy()
        failed = []

        def solve_batch(steps: Indices) -> None:
            guess, left = voltage[steps], np.ones(len(steps), bool)
            with np.errstate(all="ignore"):
                # A floating star or an open phase can mislead both extrapolation and Newton's
                # method, where OpenDSS's plain iteration gets there slowly.
                for patient in () if self._by_newton else (False, True):
                    if (pending := steps[left]).size:
                        voltage[pending], settled = self._iterate(
                            pending, power[pending], guess[left], _at(held, pending), patient
                        )
                        left[left] = ~settled
                for step, first in zip(steps[left], guess[left]):
                    found = self._newton(step, power[step], first, _at(held, step))
                    if found is None:
                        failed.append(int(step))
                    else:
                        voltage[step] = found

        size = max(1, BATCH // voltage.shape[1])
        batches = [
            steps[i : i + size]
            for _, steps in self.steps_by_state()
            for i in range(0, len(steps), size)
        ]
        threads.each(solve_batch, batches, voltage.size // len(batches))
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
        start = self.unloaded().kept[step]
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
        voltage = np.empty_like(self._injection)
        for state, steps in self.steps_by_state():
            voltage[steps] = self._linear(state, steps)
        return Flow(self, self.conditions.power, voltage)

    def linear(self, current: Phasors) -> "Flow":
        """The network's response when the ports draw these (steps, ports) currents."""
        voltage, pushed = (
            np.empty_like(self._injection),
            self._injection.T - self.gather @ current.T,
        )
        for state, steps in self.steps_by_state():
            voltage[steps] = factorise(self.admittances[state]).solve(pushed[:, steps]).T
        return Flow(self, self.conditions.power, voltage)

    def starting_at(self, voltage: Phasors) -> "Flow":
        """A start for `solve`, from the (steps, nodes) voltages of another calculation."""
        unknowns = self.unknowns.from_nodes(voltage.T, self.emf.T)
        return Flow(self, self.conditions.power, unknowns[self.reduction.kept].T)

    def with_emf(self, port: Phasors, steps: Indices | int | slice) -> Phasors:
        """Port voltages, from the part of them that the unknowns make."""
        return port + self.emf[steps] @ self.emf_to_ports.T if self.emf_to_ports.nnz else port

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
        self, steps: Indices, power: Phasors, guess: Phasors, held: Reals | None, patient: bool
    ) -> tuple[Phasors, Flags]:
        """Fixed-point iteration on one factorisation; steps leave as they settle."""
        state = self.conditions.state[steps[0]]
        voltage, settled = guess.copy(), np.zeros(len(steps), bool)
        todo, last = np.arange(len(steps)), np.full(len(steps), np.inf)
        port, history = (
            np.ascontiguousarray((self.across @ guess.T).T),
            list[tuple[Phasors, Phasors]](),
        )
        earlier = np.full(len(steps), np.inf)
        for count in range(PATIENT_ITERATIONS if patient else FIXED_POINT_ITERATIONS):
            drawn = self.laws.current(
                power[todo], self.with_emf(port, steps[todo]), _at(held, todo)
            )
            excess = self._typical * port - drawn
            voltage[todo] = found = self._linear(state, steps[todo], (self.gather @ excess.T).T)
            moved = np.ascontiguousarray((self.across @ found.T).T)
            history = [*history[-MEMORY:], (moved, residual := (moved - port).view(float))]
            change = np.abs(residual).max(axis=1, initial=0.0)
            done = (change < TOLERANCE) | ((change < NOISE) & (change >= last))
            settled[todo[done]] = True
            going = ~done & (change < 1e3)
            if patient and count and count % HEADWAY_EVERY == 0:
                going &= change < 0.95 * earlier[todo]
                earlier[todo] = change
            if not going.any():
                break
            if not going.all():
                history = [(past[going], left[going]) for past, left in history]
            todo, last = todo[going], change[going]
            near = not patient and last.max() < EXTRAPOLATE_BELOW
            port = _extrapolated(history) if near else history[-1][0]
        return voltage, settled

    def _newton(
        self, step: int, power: Phasors, voltage: Phasors, held: Reals | None
    ) -> Phasors | None:
        state, last = self.conditions.state[step], np.inf
        for _ in range(NEWTON_ITERATIONS):
            port = self.with_emf(self.across @ voltage, step)
            g, b = self.laws.admittances(port, held)
            value = power.real * g.value - 1j * power.imag * b.value
            first = power.real * g.first - 1j * power.imag * b.first
            drawn = self.admittances[state] @ voltage + self.gather @ (value * port)
            try:
                factors = self.jacobian.factors(
                    state, value + np.abs(port) ** 2 * first, port**2 * first
                )
            except RuntimeError:
                return None
            move = factors.solve(self._injection[step] - drawn)
            size = np.abs(self.across @ move).max(initial=0)
            if not np.isfinite(size):
                return None
            voltage = voltage + move * min(1.0, 0.2 / max(size, TOLERANCE))
            if size < NOISE / 10 or last <= size < 10 * NOISE:
                return voltage
            last = size
        return None


def _at(held: Reals | None, steps: Indices | int) -> Reals | None:
    return None if held is None else held[steps]


def _extrapolated(history: list[tuple[Phasors, Phasors]]) -> Phasors:
    """Anderson's mix of the last iterates: the one whose residuals come closest to cancelling."""
    (newest, residual), earlier = history[-1], history[:-1]
    if not earlier:
        return newest
    differences = np.stack([residual - past for _, past in earlier], axis=1)
    gram = differences @ differences.transpose(0, 2, 1)
    gram += (1e-10 * gram + 1e-300) * np.eye(len(earlier))
    shares = np.linalg.solve(gram, differences @ residual[:, :, None])
    return newest - sum(shares[:, i] * (newest - past) for i, (past, _) in enumerate(earlier))


@dataclass(frozen=True, eq=False)
class Flow:
    """A solved power flow. Arrays have steps on their first axis."""

    system: PowerFlow
    nominal: Phasors  # (steps, ports)
    kept: Phasors  # (steps, kept) unknowns: voltages, but for those that `stiff` names
    held: Reals | None = None  # (steps, ports); see `PortLaws`

    @property
    def voltage(self) -> Phasors:
        return self.state[: len(self.system.network)].T

    @property
    def current(self) -> Phasors:
        """(steps, conductors) into the elements."""
        return self.state[len(self.system.network) : -1].T

    @cached_property
    def port_voltage(self) -> Phasors:
        return self.system.with_emf((self.system.across @ self.kept.T).T, slice(None))

    @cached_property
    def port_power(self) -> Phasors:
        return self.system.laws.power(self.nominal, self.port_voltage, self.held)

    @cached_property
    def state(self) -> Phasors:
        """(z, steps): node voltages, conductor currents, and 1. See `meters`."""
        system, network = self.system, self.system.network
        state = np.empty((len(network) + len(network.conductor_node) + 1, len(self.kept)), complex)
        voltage, current, state[-1] = state[: len(network)], state[len(network) : -1], 1
        unknowns, found = system.unknowns, system.reduction.expand @ self.kept.T
        voltage[:], current[:] = unknowns.to_nodes @ found, system.to_currents @ found
        for target, response in (
            (voltage, unknowns.emf_to_nodes),
            (current, system.layout.emf_to_currents),
        ):
            rows = np.flatnonzero(np.diff(response.indptr))
            target[rows] += response[rows] @ system.emf.T
        for index, steps in system.steps_by_state():
            if system.changes[index].nnz:
                rows = np.flatnonzero(np.diff(system.changes[index].indptr))
                current[np.ix_(rows, steps)] += (
                    system.changes[index][rows] @ network.incidence @ voltage[:, steps]
                )
        current[network.driven] -= system.norton.T
        return state
