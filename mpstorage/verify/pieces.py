"""A stretch of a schedule as a job: its run in an engine, reduced to what the audit judges."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mpstorage.case.case import Case
from mpstorage.case.extremes import Extremes
from mpstorage.case.parts import part, pieces
from mpstorage.case.schedule import Schedule
from mpstorage.parallel.spill import read_steps
from mpstorage.simulation.in_pandapower import simulate_in_pandapower
from mpstorage.simulation.opendss.replay import Replay, write_script
from mpstorage.simulation.opendss.rounding import CommonMode
from mpstorage.simulation.run import Readings
from mpstorage.study.schema import Limits
from mpstorage.verify.audit.datasheet import Datasheet
from mpstorage.verify.audit.measurements import Layout
from mpstorage.verify.audit.observed import Observed, observed

JOB_NODE_STEPS = 1_500_000  # a job carries the plan's voltages
JOB_STEPS = 750  # so that a year on a small feeder is still shared out evenly


class Method(NamedTuple):
    """How a piece is run."""

    engine: str = "OpenDSS"
    softened: Mapping[str, str] = {}
    seeded: bool = False  # the engine's iteration starts from the plan's voltages


@dataclass(frozen=True, eq=False)
class Outcome:
    method: Method
    observed: Observed
    extremes: Extremes
    diverged: list[int]  # steps of the whole horizon
    common_mode: dict[str, float] = field(default_factory=dict)  # pu left out, by a bus


def stretches(case: Case) -> list[range]:
    """They depend on the case alone, so that no number depends on the workers."""
    return pieces(case, min(JOB_NODE_STEPS, JOB_STEPS * len(case.feeder.network)))


@dataclass(frozen=True, eq=False)
class Piece:
    case: Case  # of its steps
    schedule: Schedule
    first: int  # step
    asked: Limits  # for the whole horizon
    sheet: Datasheet
    method: Method

    @classmethod
    def of(
        cls, case: Case, schedule: Schedule, steps: range, sheet: Datasheet, method: Method
    ) -> "Piece":
        """Its units start from the plan's energies. The audit adds up only what they gain."""
        span = slice(steps.start, steps.stop)
        cut = Schedule(
            schedule.injections[span],
            schedule.charge_kw[span],
            schedule.discharge_kw[span],
            schedule.energy_kwh[span],
            schedule.energy_kwh[steps.start - 1] if steps.start else schedule.initial_kwh,
            read_steps(schedule.voltage, steps),
            schedule.positions.part(steps),
        )
        return cls(part(case, steps), cut, steps.start, case.study.limits, sheet, method)

    def __call__(self) -> Outcome:
        case, schedule, method = self.case, self.schedule, self.method
        layout, kwh = Layout(case, self.sheet), schedule.initial_kwh
        floating = CommonMode(case.feeder.network) if method.engine == "OpenDSS" else None

        def watch(readings: Readings) -> tuple[Observed, dict[str, float]]:
            nonlocal kwh
            before = kwh if readings.steps.start else schedule.initial_kwh
            kwh, planned = readings.energy_kwh[-1], read_steps(schedule.voltage, readings.steps)
            left_out = floating.move(planned, readings.voltage) if floating else {}
            return observed(layout, self.asked, self.first, readings, planned, before), left_out

        with np.errstate(all="ignore"):
            if method.engine == "OpenDSS":
                seed = schedule.voltage if method.seeded else None
                script = write_script(case, schedule, live=False)
                run = Replay(case, *script, live=False, watch=watch, seed=seed).run(method.softened)
            else:
                run = simulate_in_pandapower(case, schedule, watch)
        seen, left_out = zip(*run.seen)
        diverged = [self.first + step for step in run.diverged]
        return Outcome(method, Observed.joined(seen), run.extremes, diverged, largest(left_out))


def largest(parts: Iterable[Mapping[str, float]]) -> dict[str, float]:
    found: dict[str, float] = {}
    for name, value in (item for values in parts for item in values.items()):
        found[name] = max(value, found.get(name, value))
    return found
