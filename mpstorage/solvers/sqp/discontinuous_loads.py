"""Loads whose power jumps at vminpu or vmaxpu, as in OpenDSS's models 3, 4 and 6.

The optimiser sees each such load on one side of its jumps, where its law is continuous. A load
whose voltage crosses over changes side. One that keeps crossing is fenced in: at the jump itself
the power flow has two solutions, or none.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from mpstorage.model.grid import set_scale
from mpstorage.model.problem import Problem
from mpstorage.network.arrays import Flags, Reals
from mpstorage.network.powerflow import Flow
from mpstorage.parallel.spill import by_steps, read_steps, write_steps

MARGIN_PU = 1e-4  # between a fence and its jump
FREE_CROSSINGS = 2
PENALTY = 3e5  # per pu of squared voltage, in objective scales; more than a default limit's


class Sides:
    """Arrays are (steps, jumping ports), with voltages in pu of each port's rating."""

    def __init__(self, problem: Problem) -> None:
        self._problem, case = problem, problem.case
        self._ports = case.measurements.jumping
        if not self._ports:
            return
        self._rated = np.array([case.feeder.ports[port].rated_pu for port in self._ports])
        self._port_count = len(case.feeder.ports) + case.leg_count + len(case.added.across)
        self._held = by_steps(case.steps, len(self._ports), float)
        jumps = [case.feeder.ports[port].law.jumps for port in self._ports]
        self._corners = np.array([[jump[0], jump[-1]] for jump in jumps])
        self._crossings = by_steps(case.steps, len(self._ports), np.int32)
        self._block = problem.model.fences = block = pyo.Block()
        block.slack = pyo.Var(problem.model.steps, bounds=(0, None), initialize=0)
        block.level, block.holds = pyo.Var(pyo.Any, dense=False), pyo.Constraint(pyo.Any)
        for slack in block.slack.values():
            set_scale(slack, 1e-3)

    def _voltage(self, flow: Flow) -> Reals:
        return np.abs(flow.port_voltage[:, self._ports]) / self._rated

    def begin(self, flow: Flow, steps: range) -> None:
        """Take the sides that the loads are on in this flow."""
        if self._ports:
            write_steps(self._held, steps, self._voltage(flow))

    def held(self, steps: range) -> Reals | None:
        """(steps, all ports) for `PowerFlow.solve`."""
        if not self._ports:
            return None
        held = np.ones((len(steps), self._port_count))
        held[:, self._ports] = read_steps(self._held, steps)
        return held

    def penalty(self, scale: float) -> Any:
        if not self._ports:
            return 0
        return PENALTY * scale * len(self._problem.case.size_kva) * sum(self._block.slack.values())

    def review(self, flow: Flow, steps: range, settled: bool) -> Flags:
        """Change sides and build fences. Returns the steps at which the flow is not a true one.

        Until the optimiser has `settled`, a fence that is overrun may yet come to hold.
        """
        if not self._ports:
            return np.zeros(len(steps), bool)
        voltage, held = self._voltage(flow), read_steps(self._held, steps)
        crossings = read_steps(self._crossings, steps)
        apart = voltage[..., None] - self._corners
        crossed = ((apart > 0) != (held[..., None] > self._corners)).any(axis=2)
        fenced = crossings > FREE_CROSSINGS
        sitting = settled & ~fenced & (np.abs(apart).min(axis=2) < MARGIN_PU / 50)
        changing = sitting | (crossed & (settled | ~fenced))
        crossings += changing + FREE_CROSSINGS * sitting
        held[changing] = voltage[changing]
        for step, index in np.argwhere(changing & (crossings > FREE_CROSSINGS)).tolist():
            corner = self._corners[index, np.abs(apart[step, index]).argmin()]
            # Limits push voltages towards the nominal one, so that side is tried first.
            above = voltage[step, index] > corner if fenced[step, index] else corner < 1
            held[step, index] = self._fence(steps[step], index, float(corner), bool(above))
        write_steps(self._held, steps, held)
        write_steps(self._crossings, steps, crossings)
        return np.asarray((crossed | sitting).any(axis=1))

    def _fence(self, step: int, index: int, corner: float, above: bool) -> float:
        block, edge = self._block, corner + (MARGIN_PU if above else -MARGIN_PU)
        level, squared = block.level[index, step], float(edge * self._rated[index]) ** 2
        if level.value is None:
            gap = self._problem.grid.quantity("jump_squared", index, step) - level
            block.holds[index, step, "above"] = -gap <= block.slack[step]
            block.holds[index, step, "below"] = gap <= block.slack[step]
        level.bounds = (squared, None) if above else (None, squared)
        level.set_value(squared)
        return edge
