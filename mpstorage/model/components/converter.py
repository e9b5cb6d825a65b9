"""The grid side of a storage unit. Equation numbers are those of Geth, Coffrin and Fobes.

Currents are in kVA per pu of voltage, that is amperes times the bus's base in kV.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from mpstorage.case.placement import Unit
from mpstorage.feeder.devices import kvar_per_kw
from mpstorage.model.grid import ANY_VOLTAGE_PU, Grid, set_scale
from mpstorage.model.repeats import on_demand, steps_to_write
from mpstorage.network.arrays import Reals


@dataclass(frozen=True)
class Terminal:
    """Where a converter meets the network: it gives voltages and takes powers."""

    grid: Grid
    first: int  # the injection of the converter's first phase

    def squared(self, phase: int, step: int) -> Any:
        return self.grid.terminal_squared(self.first + phase, step)

    def phasor(self, phase: int, step: int) -> tuple[Any, Any]:
        return self.grid.terminal_phasor(self.first + phase, step)


def add_converter(block: Any, unit: Unit, terminal: Terminal) -> None:
    """Needs the buffer's powers on the same block."""
    grid = terminal.grid
    if not grid.reactive:
        unit = _active_only(unit)
    elif grid.strict and _needs_phasors(unit):
        unit = _without_phasors(unit)
    add_phase_powers(block, unit, terminal)
    add_power_limits(block, unit, grid)
    add_currents(block, unit, terminal)
    add_neutral(block, unit, grid)
    add_phase_control(block, unit)
    add_reactive_control(block, unit)
    add_copper_loss(block, unit)
    add_power_balance(block, unit)


def _active_only(unit: Unit) -> Unit:
    """Equation (40): no reactive power and no copper loss."""
    none = {"power_factor": None, "q_min_kvar": None, "q_max_kvar": None, "neutral_current_a": None}
    control = "balanced" if unit.three_wire else unit.spec.control
    return replace(
        unit,
        spec=unit.spec.replace(reactive="off", control=control, **none),
        three_wire=False,
        rating_kva=np.minimum(unit.rating_kva, unit.current_a * unit.base_kv),
        current_a=unit.current_a + np.inf,
        r_pu=0 * unit.r_pu,
        x_pu=0 * unit.x_pu,
        external_kvar=0 * unit.external_kvar,
    )


def _without_phasors(unit: Unit) -> Unit:
    """A relaxation has no angles, so it drops the rules on the currents' sum and shape."""
    loose = (
        {"control": "per-phase", "reactive": "free", "power_factor": None}
        if unit.three_wire
        else {}
    )
    return replace(unit, spec=unit.spec.replace(neutral_current_a=None, **loose), three_wire=False)


def _working(unit: Unit, on: list[int]) -> list[tuple[int, str, int]]:
    """Position, name and step of every phase that is rated, at these steps."""
    return [(i, phase, t) for i, phase in enumerate(unit.phases) if unit.rating_kva[i] for t in on]


def _steps_on(unit: Unit) -> list[int]:
    return np.flatnonzero(unit.status).tolist()


def _needs_phasors(unit: Unit) -> bool:
    return unit.three_wire or unit.spec.neutral_current_a is not None


def add_phase_powers(block: Any, unit: Unit, terminal: Terminal) -> None:
    """The complex power of each phase and its bounds: (10), (23) and (24)."""
    steps = range(len(unit.status))
    block.p_kw = pyo.Var(unit.phases, steps, initialize=0)
    block.q_kvar = pyo.Var(unit.phases, steps, initialize=0)
    no_vars = unit.spec.reactive == "off" and not unit.three_wire
    for i, phase in enumerate(unit.phases):
        for t, most in enumerate((unit.rating_kva[i] * unit.status).tolist()):
            p, q = block.p_kw[phase, t], block.q_kvar[phase, t]
            p.bounds, q.bounds = (-most, most), (0, 0) if no_vars else (-most, most)
            terminal.grid.connect(terminal.first + i, t, p, q)


def add_power_limits(block: Any, unit: Unit, grid: Grid) -> None:
    """The apparent power limit (11) and (22), and bounds on the total reactive power."""
    p, q, rating = block.p_kw, block.q_kvar, unit.rating_kva.tolist()
    block.rating = pyo.Constraint(pyo.Any)
    for i, phase, t in _working(unit, steps_to_write(block.rating, unit.status)):
        for k, row in enumerate(
            grid.within(p[phase, t], q[phase, t], rating[i] * block.power_share)
        ):
            block.rating[phase, t, k] = row
    if (span := (unit.spec.q_min_kvar, unit.spec.q_max_kvar)) != (None, None):
        block.q_range = pyo.Constraint(pyo.Any)
        for t in steps_to_write(block.q_range, unit.status):
            _keep(block.q_range, t, sum(q[phase, t] for phase in unit.phases), span, unit)


def _keep(rows: Any, step: int, value: Any, span: tuple[float | None, ...], unit: Unit) -> None:
    """Between bounds that scale with the converter's size."""
    if not unit.sized:
        rows[step] = (span[0], value, span[1])
        return
    for side, bound in zip((-1, 1), span):
        if bound is not None:
            rows[step, side] = side * (value - bound * rows.parent_block().power_share) <= 0


def add_currents(block: Any, unit: Unit, terminal: Terminal) -> None:
    """The current law |S|² = |U|²·|I|² and the current limit: (12), (13) and (21), or (38).

    A lossless converter without current limits needs none.
    """
    block.current_squared = pyo.Var(pyo.Any, dense=False, initialize=0)
    block.current_law = pyo.Constraint(pyo.Any)
    if _needs_phasors(unit):
        block.current_re = pyo.Var(unit.phases, _steps_on(unit), initialize=0, bounds=(0, 0))
        block.current_im = pyo.Var(unit.phases, _steps_on(unit), initialize=0, bounds=(0, 0))
    elif not (unit.r_pu.any() or unit.x_pu.any() or np.isfinite(unit.current_a).any()):
        return
    grid, phasors = terminal.grid, _needs_phasors(unit)
    rating, most = unit.rating_kva.tolist(), ((unit.current_a * unit.base_kv) ** 2).tolist()
    voltage: dict[tuple[int, int], Any] = {}
    for i, phase, t in _working(unit, _steps_on(unit)):
        voltage[i, t] = terminal.phasor(i, t) if phasors else terminal.squared(i, t)
        set_scale(squared := block.current_squared[phase, t], rating[i] ** 2)
        if not grid.exact:
            squared.bounds = (0, min(most[i], (rating[i] / ANY_VOLTAGE_PU[0]) ** 2))
        elif most[i] < np.inf:
            squared.setub(most[i])
        for part in (block.current_re, block.current_im) if phasors else ():
            part[phase, t].bounds = (None, None)
            set_scale(part[phase, t], rating[i])
    law = block.current_law
    for i, phase, t in _working(unit, steps_to_write(law, unit.status)):
        p, q, squared = (v[phase, t] for v in (block.p_kw, block.q_kvar, block.current_squared))
        if unit.sized and most[i] < np.inf:
            law[phase, t, "most"] = squared <= most[i] * block.power_share**2
        if not phasors:
            law[phase, t, "size"] = grid.squares(p, q, voltage[i, t] * squared, rating[i])
            continue
        u_re, u_im = voltage[i, t]
        i_re, i_im = block.current_re[phase, t], block.current_im[phase, t]
        law[phase, t, "p"] = p == u_re * i_re + u_im * i_im
        law[phase, t, "q"] = q == u_im * i_re - u_re * i_im
        law[phase, t, "size"] = grid.squares(i_re, i_im, squared, rating[i])


def add_neutral(block: Any, unit: Unit, grid: Grid) -> None:
    """The phase currents add up to the neutral's: limited on four wires, nothing on three."""
    if not _needs_phasors(unit) or (unit.three_wire and unit.spec.control == "balanced"):
        return
    block.neutral = pyo.Constraint(pyo.Any)
    for t in steps_to_write(block.neutral, unit.status):
        re, im = (
            sum(part[phase, t] for phase in unit.phases)
            for part in (block.current_re, block.current_im)
        )
        if unit.three_wire:
            block.neutral[t, "re"], block.neutral[t, "im"] = re == 0, im == 0
        else:
            for k, row in enumerate(
                grid.within(
                    re, im, (unit.spec.neutral_current_a or 0) * unit.base_kv * block.power_share
                )
            ):
                block.neutral[t, k] = row


def add_phase_control(block: Any, unit: Unit) -> None:
    """Balanced control: equal powers on four wires, a symmetrical set of currents on three.

    Three wires cannot carry equal powers where the voltages are unbalanced.
    """
    if unit.spec.control != "balanced":
        return
    block.balanced = pyo.Constraint(pyo.Any)
    turn = complex(unit.rotation)
    for t in steps_to_write(block.balanced, unit.status):
        for one, other in zip(unit.phases, unit.phases[1:]):
            if unit.three_wire:  # each current lags the one before it
                re, im = block.current_re[one, t], block.current_im[one, t]
                block.balanced[other, t, "re"] = (
                    block.current_re[other, t] == turn.real * re + turn.imag * im
                )
                block.balanced[other, t, "im"] = (
                    block.current_im[other, t] == turn.real * im - turn.imag * re
                )
                continue
            block.balanced[other, t, "p"] = block.p_kw[other, t] == block.p_kw[one, t]
            if unit.spec.reactive == "free":
                block.balanced[other, t, "q"] = block.q_kvar[other, t] == block.q_kvar[one, t]


def add_reactive_control(block: Any, unit: Unit) -> None:
    """A fixed power factor, or none: by phase on four wires, in total on three."""
    mode = unit.spec.reactive
    if mode == "free" or (mode == "off" and not unit.three_wire):
        return
    ratio = kvar_per_kw(unit.spec.power_factor or 1.0)
    groups = [unit.phases] if unit.three_wire else [(phase,) for phase in unit.phases]
    block.power_factor = pyo.Constraint(pyo.Any)
    for t in steps_to_write(block.power_factor, unit.status):
        for group in groups:
            block.power_factor["".join(group), t] = (
                sum(block.q_kvar[phase, t] - ratio * block.p_kw[phase, t] for phase in group) == 0
            )


def _heating(block: Any, unit: Unit) -> Any:
    """What multiplies the stated impedance: a converter of half the size has twice as much."""
    squared = block.current_squared
    if not unit.sized:
        return squared
    block.heating, block.heating_law = (
        pyo.Var(pyo.Any, dense=False, initialize=0),
        pyo.Constraint(pyo.Any),
    )
    for key, current in squared.items():
        block.heating_law[key] = block.heating[key] * block.power_share == current
        set_scale(block.heating[key], float(unit.rating_kva.max()) ** 2)
    return block.heating


def add_copper_loss(block: Any, unit: Unit) -> None:
    """The loss in the converter's impedance, Σ Z·|I|² over its phases, in (14)."""
    squared = _heating(block, unit)

    def absorbed(pu: Reals) -> Any:
        by_phase = list(zip(unit.phases, unit.impedance(pu).tolist()))
        return lambda _, t: sum(
            z * squared[phase, t] for phase, z in by_phase if z and (phase, t) in squared._data
        )

    steps = on_demand(block, range(len(unit.status)))
    block.copper_kw = pyo.Expression(steps, rule=absorbed(unit.r_pu))
    block.absorbed_kvar = pyo.Expression(steps, rule=absorbed(unit.x_pu))


def add_power_balance(block: Any, unit: Unit) -> None:
    """The converter's power balance (14), and its internal reactive source (15) and (25)."""
    steps, share = on_demand(block, range(len(unit.status))), block.power_share
    external_kw = unit.external_kw.tolist()
    external_kvar = (unit.external_kvar * unit.status).tolist()

    def total(power: Any, t: int) -> Any:
        return sum(power[phase, t] for phase in unit.phases)

    block.power_balance = pyo.Constraint(
        steps,
        rule=lambda b, t: (
            total(b.p_kw, t) + b.discharge_kw[t] - b.charge_kw[t] - b.copper_kw[t].expr
            == external_kw[t] * share
        ),
    )
    always = np.ones_like(unit.status)
    for t in steps_to_write(block.power_balance, always, unit.status, external_kw):
        block.power_balance[t]  # looking a row up writes it
    block.internal_kvar = pyo.Expression(
        steps,
        rule=lambda b, t: total(b.q_kvar, t) - external_kvar[t] * share - b.absorbed_kvar[t].expr,
    )
    if unit.x_pu.any() or any(external_kvar):  # otherwise the phase ratings imply it
        block.internal_range = pyo.Constraint(pyo.Any)
        for t in steps_to_write(block.internal_range, unit.status, external_kvar):
            _keep(
                block.internal_range,
                t,
                block.internal_kvar[t],
                (-unit.total_kva, unit.total_kva),
                unit,
            )
